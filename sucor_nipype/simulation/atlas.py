"""The ICBM 152 atlas (2009a) that ships with nilearn. Importing nilearn would take a second."""

from __future__ import annotations

from importlib.metadata import distribution

import nibabel as nb
import numpy as np


def atlas_image(kind: str) -> nb.Nifti1Image:
    """The map of ``t1``, ``gm`` or ``wm`` in voxels of 1 mm, scaled to at most 1."""
    name = f"nilearn/datasets/data/mni_icbm152_{kind}_tal_nlin_sym_09a_converted.nii.gz"
    image = nb.Nifti1Image.from_filename(str(distribution("nilearn").locate_file(name)))
    data = image.get_fdata(dtype=np.float32)
    return nb.Nifti1Image(data / data.max(), image.affine)
