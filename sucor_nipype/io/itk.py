"""ITK's formats, which ANTs, fMRIPrep and QSIPrep read: affines and displacement fields."""

from __future__ import annotations

import re
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import nibabel as nb
import numpy as np

from ..core.space.types import Array, Encoding
from ..errors import SucorError
from .atomic import write_text
from .nifti import write_volumes
from .text import read_text

RAS_TO_LPS = np.diag([-1.0, -1.0, 1.0, 1.0])


def write_affine(path: Path, motion: Array) -> Path:
    """Write a map from the world points of a fixed image to those of a moving one."""
    lps = RAS_TO_LPS @ motion @ RAS_TO_LPS
    parameters = " ".join(f"{value + 0.0:.10g}" for value in [*lps[:3, :3].ravel(), *lps[:3, 3]])
    lines = [
        "#Insight Transform File V1.0",
        "#Transform 0",
        "Transform: AffineTransform_float_3_3",
        f"Parameters: {parameters}",
        "FixedParameters: 0 0 0",
    ]
    return write_text(path, "\n".join(lines) + "\n")


def read_affine(path: Path) -> Array:
    lines = re.findall(r"^(?:Fixed)?Parameters:(.*)$", read_text(path), re.MULTILINE)
    try:
        parameters, centre = (np.array(line.split(), float) for line in lines)
        lps = np.eye(4)
        lps[:3, :3] = parameters[:9].reshape(3, 3)
        lps[:3, 3] = parameters[9:].reshape(3) + centre - lps[:3, :3] @ centre
    except ValueError as error:
        raise SucorError(
            path, "is not one ITK affine transform", "Give an ITK text file"
        ) from error
    return RAS_TO_LPS @ lps @ RAS_TO_LPS


def affine_in_itk(scan: nb.Nifti1Image) -> Array:
    """A scan's affine as ITK reads it: in mm, and by the qform where nibabel takes the sform."""
    header = scan.header
    forms = [form for form, code in (header.get_qform(True), header.get_sform(True)) if code]
    agree = bool(forms) and all(np.allclose(form, scan.affine, atol=1e-3) for form in forms)
    if agree and header.get_xyzt_units()[0] in ("mm", "unknown"):
        return scan.affine
    import SimpleITK

    sitk: Any = SimpleITK
    stand_in = nb.Nifti1Header()
    for key in stand_in:
        if key.startswith(("qform", "sform", "quatern", "qoffset", "srow", "pixdim", "xyzt")):
            stand_in[key] = header[key]
    stand_in["dim"] = [3, 2, 2, 2, 1, 1, 1, 1]
    with TemporaryDirectory(prefix="sucor-") as folder:
        path = write_volumes(Path(folder, "grid.nii"), stand_in, [np.zeros((2, 2, 2))])
        shown = sitk.ProcessObject.GetGlobalWarningDisplay()
        try:
            sitk.ProcessObject.SetGlobalWarningDisplay(False)
            grid = sitk.ReadImage(str(path))
        except RuntimeError:  # ITK cannot read the scan at all, so there is nothing to agree with
            return scan.affine
        finally:
            sitk.ProcessObject.SetGlobalWarningDisplay(shown)
    axes = np.reshape(grid.GetDirection(), (3, 3)) * grid.GetSpacing()
    return RAS_TO_LPS @ nb.affines.from_matvec(axes, grid.GetOrigin())


def warp_image(field: Array, scan: nb.Nifti1Image, encoding: Encoding) -> nb.Nifti1Image:
    """The displacement from each corrected point to its signal in the scan, in LPS millimetres."""
    affine = affine_in_itk(scan)
    per_hz = (RAS_TO_LPS @ affine)[:3, :3] @ encoding.shift
    image = nb.Nifti1Image(field[..., None, None] * per_hz.astype(np.float32), affine)
    image.set_qform(affine, "scanner")
    image.set_sform(affine, "scanner")
    image.header.set_intent("vector")
    image.header.set_xyzt_units("mm")
    return image
