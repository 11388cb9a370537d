"""Stand-ins for the programs of FSL, AFNI and FreeSurfer that conda-forge lacks.

They make and apply brain masks, and get past the check for a licence. None touches the field.
Run as ``stand_ins.py PROGRAM ARGUMENTS``.
"""

import shutil
import sys

import nibabel as nb
import numpy as np
from scipy import ndimage


def brain_of(data):
    solid = ndimage.binary_opening(data > 0.8 * data.mean(), iterations=2)
    labels = ndimage.label(solid)[0]
    return ndimage.binary_fill_holes(labels == np.bincount(labels[solid]).argmax())


def save(data, like, name):
    nb.save(nb.Nifti1Image(data, like.affine, like.header, dtype=data.dtype), name)


def after(flag, words):
    return words[words.index(flag) + 1]


def bet(source, output, *_):
    image = nb.load(source)
    brain = brain_of(data := image.get_fdata(dtype=np.float32))
    save(data * brain, image, output)
    save(brain.astype(np.uint8), image, output.replace(".nii", "_mask.nii"))


def automask(*words):
    image = nb.load(words[-1])
    brain = brain_of(data := image.get_fdata(dtype=np.float32))
    save(brain.astype(np.uint8), image, after("-prefix", words))
    if "-apply_prefix" in words:
        save(data * brain, image, after("-apply_prefix", words))


def unifize(*words):
    shutil.copyfile(after("-input", words), after("-prefix", words))


def fslmaths(first, operation, second, output):
    assert operation == "-mul"
    image = nb.load(first)
    save(image.get_fdata(dtype=np.float32) * nb.load(second).get_fdata(dtype="f4"), image, output)


def mri_convert(*words):
    nb.save(nb.load(words[-2]), words[-1])


PROGRAMS = {
    "bet": bet,
    "fslmaths": fslmaths,
    "3dAutomask": automask,
    "3dUnifize": unifize,
    "mri_convert": mri_convert,
}

if __name__ == "__main__":
    PROGRAMS[sys.argv[1]](*sys.argv[2:])
