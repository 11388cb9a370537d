"""bval and bvec files."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from ..core.space.types import Array
from ..errors import SucorError
from .atomic import write_text
from .text import read_table


def read_bvals(path: Path, volumes: int) -> Array:
    table = read_table(path)
    if min(table.shape) > 1 or table.size != volumes:
        cause = f"has {table.shape[0]} x {table.shape[1]} values for a scan of {volumes} volumes"
        raise SucorError(path, cause, "Give one b-value a volume, in one row or one column")
    if table.min() < 0:
        raise SucorError(path, "has a negative b-value", "Check that it is the bval file")
    return table.ravel()


def read_bvecs(path: Path, volumes: int) -> Array:
    """As three rows, which is also how a table of three by three is read."""
    table = read_table(path, allow_nan=True)
    if table.shape not in ((3, volumes), (volumes, 3)):
        cause = f"has {table.shape[0]} x {table.shape[1]} values for a scan of {volumes} volumes"
        raise SucorError(path, cause, "Give three numbers a volume")
    table = table if table.shape == (3, volumes) else table.T
    # Some converters write NaN for the direction of a b=0 volume, which has none.
    table[:, np.isnan(table).all(axis=0)] = 0
    if np.isnan(table).any():
        raise SucorError(path, "has a direction that is partly NaN", "Convert the scan again")
    return table


def write_table(path: Path, table: Array) -> Path:
    rows = table.reshape(-1, table.shape[-1]) + 0.0  # turns -0 into 0
    return write_text(
        path, "".join(" ".join(f"{value:.10g}" for value in row) + "\n" for row in rows)
    )
