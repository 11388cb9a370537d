"""Restoring an opposed pair of scans into one."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..core.space.moving import undo_motion
from ..core.unwarp.restoration import Restorer
from ..core.space.rigid import centred, is_identity, voxel_sizes
from ..core.space.types import Array, GridScan
from ..core.pairs import are_opposed
from ..errors import SucorError
from ..io.scans import describe_grid
from .correction import Correction, finite

B_VALUE_TOLERANCE = 50


def restored_volumes(first: Correction, second: Correction) -> Iterator[Array]:
    """Volume by volume, on the first scan's grid, in its head position and at its gain."""
    require_matching(first, second)
    affine, shape, axis = (
        first.scan.series.affine,
        first.scan.series.shape,
        first.scan.encoding.axis,
    )
    motion = np.linalg.solve(affine, second.motion @ np.linalg.solve(first.motion, affine))
    gain = np.float32(first.typical.sum() / max(second.typical.sum(), 1e-30))

    restorer = None
    for one, other in zip(first.scan.series.volumes(), second.scan.series.volumes(), strict=True):
        scan = GridScan(np.ascontiguousarray(finite(other)) * gain, second.scan.encoding.shift, axis)
        moved = undo_motion(scan, motion, lambda: first.field)
        restorer = restorer or Restorer(
            first.field, axis, [first.scan.encoding.voxels_per_hz, moved.voxels_per_hz]
        )
        yield restorer([finite(one), moved.data])


def require_matching(first: Correction, second: Correction) -> None:
    one, other = first.scan, second.scan
    if not are_opposed(one.shift, other.shift):
        cause = f"{describe_grid(one)} and {describe_grid(other)} are not of opposite polarity"
        raise SucorError(other.series.name, cause, "Correct each scan by itself")
    between = np.linalg.solve(one.series.affine, other.series.affine)
    if one.series.shape != other.series.shape or not is_identity(between, one.series.shape):
        cause = f"the grids of {describe_grid(one)} and {describe_grid(other)} differ"
        raise SucorError(other.series.name, cause, "Correct each scan by itself")
    same_weighting = one.series.count == other.series.count and (
        one.bvals is None
        or other.bvals is None
        or np.allclose(one.bvals, other.bvals, atol=B_VALUE_TOLERANCE)
    )
    if not same_weighting:
        cause = f"its volumes or b-values do not match those of {one.name} one for one"
        raise SucorError(other.series.name, cause, "Correct each scan by itself")
