"""ITK's formats, which ANTs, fMRIPrep and QSIPrep read: affines and displacement fields."""

from __future__ import annotations

import re
from pathlib import Path

import nibabel as nb
import numpy as np

from ..core.space.rigid import voxel_sizes
from ..core.space.types import Array, Encoding
from ..errors import SucorError
from .atomic import write_text
from .text import read_text

RAS_TO_LPS = np.diag([-1.0, -1.0, 1.0, 1.0])
# NIfTI's code for the scanner's own coordinates.
SCANNER = 1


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
    """A scan's affine as ITK reads it: in mm, and by the qform where nibabel takes the sform.

    ITK prefers the sform only if that is of the scanner's coordinates, and is not sheared.
    """
    (qform, has_qform), (sform, code) = scan.header.get_qform(True), scan.header.get_sform(True)
    cosines = scan.affine[:3, :3] / voxel_sizes(scan.affine)
    prefers_sform = code == SCANNER and np.allclose(cosines.T @ cosines, np.eye(3), atol=1e-4)
    differs = has_qform and code and not np.allclose(qform, sform, atol=1e-3)
    mm = {"meter": 1e3, "micron": 1e-3}.get(scan.header.get_xyzt_units()[0], 1)
    return np.diag([mm, mm, mm, 1]) @ (qform if differs and not prefers_sform else scan.affine)


def between(fixed: nb.Nifti1Image, moving: nb.Nifti1Image, motion: Array) -> Array:
    """A map from the world of one image to that of another, for those worlds as ITK has them."""
    voxels = np.linalg.solve(moving.affine, motion @ fixed.affine)
    return np.asarray(affine_in_itk(moving) @ voxels @ np.linalg.inv(affine_in_itk(fixed)))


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
