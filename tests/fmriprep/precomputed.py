"""What fMRIPrep would fetch from the web, or make with FSL and FreeSurfer."""

import subprocess
import sys

import nibabel as nb
import numpy as np
from nibabel.processing import resample_to_output
from nitransforms.linear import Affine, LinearTransformsMapping
from scipy import ndimage

from sucor_nipype.simulation.atlas import atlas_image

SPACE = "MNI152NLin2009cAsym"


def atlas_maps():
    t1w, grey, white = (atlas_image(kind).get_fdata(dtype="f4") for kind in ("t1", "gm", "wm"))
    brain = ndimage.binary_fill_holes(t1w > 0.15)
    tissues = {"GM": grey, "WM": white, "CSF": np.clip(brain - grey - white, 0, 1)}
    return t1w, brain, tissues


def save(data, affine, path):
    path.parent.mkdir(parents=True, exist_ok=True)
    image = nb.Nifti1Image(data.astype(np.uint8 if data.dtype.kind in "bi" else "f4"), affine)
    image.set_qform(affine, 1)
    image.header.set_xyzt_units("mm")
    nb.save(image, path)
    return path


def segmentation(tissues):
    shares = np.array([*tissues.values()])
    return np.where(shares.sum(axis=0) > 0.5, shares.argmax(axis=0) + 1, 0)


def write_templates(home, environment):
    """TemplateFlow's skeleton, with the one template filled from the atlas in nilearn."""
    subprocess.run([sys.executable, "-c", "import templateflow.api"], env=environment, check=True)
    (t1w, brain, tissues), affine = atlas_maps(), atlas_image("t1").affine
    t2w = tissues["GM"] * 0.7 + tissues["WM"] * 0.5 + tissues["CSF"]
    both = {"T1w": t1w, "T2w": t2w, "desc-brain_mask": brain}
    fine = {"label-brain_probseg": brain * 1.0, "desc-carpet_dseg": segmentation(tissues)}
    for step, images in (1, both | fine), (2, both | {"desc-fMRIPrep_boldref": t2w}):
        for name, data in images.items():
            path = home / f"tpl-{SPACE}/tpl-{SPACE}_res-0{step}_{name}.nii.gz"
            save(data[::step, ::step, ::step], affine @ np.diag([step] * 3 + [1]), path)


def write_anatomy(subject, folder, environment):
    """A rigid normalisation by ANTs, the atlas's tissues through it, and no head motion."""
    (source,), (bold,) = subject.glob("anat/*.nii.gz"), subject.glob("func/*.nii.gz")
    t1w, (atlas, brain, tissues) = nb.as_closest_canonical(nb.load(source)), atlas_maps()

    def named(ending, run=f"anat/{subject.name}"):
        (path := folder / subject.name / f"{run}_{ending}").parent.mkdir(
            exist_ok=True, parents=True
        )
        return path

    moving = save(t1w.get_fdata(), t1w.affine, named("desc-preproc_T1w.nii.gz"))
    named("desc-preproc_T1w.json").write_text('{"SkullStripped": false}')
    small = resample_to_output(nb.Nifti1Image(atlas, atlas_image("t1").affine), 2, order=1)
    fixed = save(small.get_fdata(), small.affine, folder.parent / "atlas.nii.gz")
    mask = save(small.get_fdata() > 0.1, small.affine, folder.parent / "atlas_mask.nii.gz")
    stage = "-m", f"MI[{fixed},{moving},1,32]", "-c", "200x100", "-f", "4x2", "-s", "2x1"
    command = ["antsRegistration", "-d", "3", "-o", f"{folder.parent}/mni", "-x", mask]
    command += ["--random-seed", "1", "-r", f"[{fixed},{moving},1]", "-t", "Rigid[0.1]", *stage]
    subprocess.run(command, env=environment, check=True)
    to_atlas = Affine.from_filename(folder.parent / "mni0GenericAffine.mat", fmt="itk")
    to_atlas.to_filename(named(f"from-T1w_to-{SPACE}_mode-image_xfm.txt"), fmt="itk")
    (~to_atlas).to_filename(named(f"from-{SPACE}_to-T1w_mode-image_xfm.txt"), fmt="itk")

    def native(data):
        matrix = np.linalg.solve(to_atlas.matrix @ atlas_image("t1").affine, t1w.affine)
        return ndimage.affine_transform(data * 1.0, matrix, output_shape=t1w.shape, order=1)

    # The atlas is too blurred to hold pure white matter, which fMRIPrep's confounds need.
    labels = segmentation({label: native(data) for label, data in tissues.items()})
    images = {f"label-{label}_probseg": (labels == n) * 1.0 for n, label in enumerate(tissues, 1)}
    images |= {"dseg": labels, "desc-brain_mask": native(brain) > 0.5}
    for name, data in images.items():
        save(data, t1w.affine, named(f"{name}.nii.gz"))

    run = f"func/{bold.name.removesuffix('_bold.nii.gz')}"
    still = LinearTransformsMapping([np.eye(4)] * nb.load(bold).shape[3])
    still.to_filename(named("from-orig_to-boldref_mode-image_desc-hmc_xfm.txt", run), fmt="itk")
    Affine().to_filename(named("from-boldref_to-T1w_mode-image_desc-coreg_xfm.txt", run), fmt="itk")
    (folder / "dataset_description.json").write_text(
        '{"Name": "x", "BIDSVersion": "1.10.0", "DatasetType": "derivative", '
        '"GeneratedBy": [{"Name": "precomputed"}]}'
    )
