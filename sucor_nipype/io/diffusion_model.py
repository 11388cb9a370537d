"""The working file that carries a fit of a diffusion series from one node to another."""

from __future__ import annotations

from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np

from ..core.space.types import Array
from ..errors import SucorError
from ..motion.dwi.table import DiffusionFit
from .atomic import atomic

# The fit, the motion from the field's head to the fit's reference, and the stored slice axis.
DiffusionModel = tuple[DiffusionFit, Array, int]


def write_model(path: Path, model: DiffusionModel | None) -> Path:
    """A series that could not be fitted gets a file with nothing in it."""
    arrays: dict[str, Any] = (
        vars(model[0]) | {"position": model[1], "slice_axis": model[2]} if model else {}
    )
    with atomic(path) as partial, partial.open("wb") as file:
        np.savez(file, **arrays)
    return path


def read_model(path: Path) -> DiffusionModel | None:
    try:
        with np.load(path) as file:
            arrays = {name: array if array.ndim else array.item() for name, array in file.items()}
        if not arrays:
            return None
        position, slice_axis = arrays.pop("position"), arrays.pop("slice_axis")
        return DiffusionFit(**arrays), position, slice_axis
    except (ValueError, TypeError, KeyError, EOFError, BadZipFile) as error:
        remedy = "Give the out_diffusion_model of another part of this run"
        raise SucorError(path, "is not a diffusion model of this release", remedy) from error
