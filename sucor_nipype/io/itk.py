"""ITK's formats, which ANTs, fMRIPrep and QSIPrep read: affines and displacement fields."""

from __future__ import annotations

import re
from pathlib import Path

import nibabel as nb
import numpy as np

from ..core.space.types import Array, Encoding
from ..errors import SucorError
from .atomic import write_text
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


def warp_image(field: Array, affine: Array, encoding: Encoding) -> nb.Nifti1Image:
    """The displacement from each corrected point to its signal in the scan, in LPS millimetres."""
    per_hz = (RAS_TO_LPS @ affine)[:3, :3] @ encoding.shift
    image = nb.Nifti1Image(field[..., None, None] * per_hz.astype(np.float32), affine)
    image.set_qform(affine, "scanner")
    image.set_sform(affine, "scanner")
    image.header.set_intent("vector")
    image.header.set_xyzt_units("mm")
    return image
