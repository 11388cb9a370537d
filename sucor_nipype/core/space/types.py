"""The small value types that the numerics share."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]


@dataclass(frozen=True)
class Encoding:
    """How a scan was phase-encoded: a voxel axis, a polarity and a readout time in seconds."""

    axis: int
    sign: int
    readout_time: float

    @property
    def voxels_per_hz(self) -> float:
        """The sign rule: signal that belongs at ``x`` is found at ``x + voxels_per_hz * f(x)``.

        With 40 Hz and 0.05 s, signal lies two voxels higher in a ``j`` scan and two lower in a
        ``j-`` scan. Indices are the file's own: the affine plays no part.
        """
        return self.sign * self.readout_time

    @property
    def shift(self) -> Array:
        """The displacement that 1 Hz causes, as a vector in voxels."""
        return np.eye(3)[self.axis] * self.voxels_per_hz

    def in_world(self, affine: Array) -> Array:
        """The same displacement in mm, which does not depend on how a scan is stored."""
        return affine[:3, :3] @ self.shift

    @property
    def code(self) -> str:
        """The direction as people write it, such as ``j-``."""
        return "ijk"[self.axis] + ("-" if self.sign < 0 else "")


@dataclass(frozen=True)
class GriddedEpi:
    """A distorted image on the grid that all scans of an estimate share.

    ``shift`` is the displacement in voxels that 1 Hz causes. It lies along ``axis``, or close
    to it for a scan that was tilted. ``coverage`` is 0 where it holds no measurement, or None.
    """

    data: Array
    shift: Array
    axis: int
    coverage: Array | None = None

    @property
    def voxels_per_hz(self) -> float:
        return float(self.shift[self.axis])
