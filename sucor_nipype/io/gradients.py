"""bval and bvec files."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from ..core.space.rigid import voxel_sizes
from ..core.space.types import Array
from ..errors import SucorError
from .atomic import write_text
from .text import read_table


def read_bvals(path: Path, volumes: int) -> Array:
    return checked_bvals(read_table(path), volumes, path)


def checked_bvals(table: Array, volumes: int, path: Path | str) -> Array:
    if min(table.shape) > 1 or table.size != volumes:
        cause = f"has {table.shape[0]} x {table.shape[1]} values for a scan of {volumes} volumes"
        raise SucorError(path, cause, "Give one b-value a volume, in one row or one column")
    if not 0 <= table.min() <= table.max() < np.inf:
        raise SucorError(
            path,
            "has a negative b-value, or one that is no number",
            "Check that it is the bval file",
        )
    return table.ravel()


def read_bvecs(path: Path, volumes: int) -> Array:
    return checked_bvecs(read_table(path, allow_nan=True), volumes, path)


def checked_bvecs(table: Array, volumes: int, path: Path | str) -> Array:
    """As three rows, which is also how a table of three by three is read."""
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


def bvec_axes(affine: Array) -> Array:
    """The rotation from a bvec file's axes to the world. FSL mirrors a right-handed first axis."""
    left, _, right = np.linalg.svd(affine[:3, :3] / voxel_sizes(affine))
    return np.asarray(left @ right * [-np.sign(np.linalg.det(affine[:3, :3])), 1, 1])


def rotated_bvecs(bvecs: Array, motions: Array, affine: Array, new_affine: Array) -> Array:
    """The (3, volumes) table of a realigned series (Leemans and Jones, 2009). Lengths stay.

    ``motions`` take the head on the new grid to that in each volume.
    """
    rotations = bvec_axes(affine).T @ motions[:, :3, :3] @ bvec_axes(new_affine)
    return np.asarray((bvecs.T[:, None] @ rotations)[:, 0].T.round(9))
