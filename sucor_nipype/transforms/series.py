"""Where the head was, and what field it felt, as each part of a series was acquired.

**The convention.** All points are in world millimetres (RAS). *Head* coordinates are fixed to the
head; they are those of the field map, where there is one. A *pose* is a rigid 4 x 4 matrix from
head coordinates to the scanner's, and is named for its two spaces, as in ``head_to_volume``. The
signal of the head's point ``x``, acquired in the pose ``M``, is found at::

    M x + u (f(x) + e(M x))

``f`` is the susceptibility field, which goes with the head. ``e`` is the field of eddy currents or
of a change of shim, which stays with the scanner. ``u`` is the displacement by 1 Hz, along the
scanner's PE axis. The formats of FSL, ITK and fMRIPrep are converted from this as they are written.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from ..core.space.image import EpiGrid
from ..core.space.types import Array


@dataclass(frozen=True)
class SeriesTransform:
    """The poses and the scanner's fields of a series. An axis of length 1 holds for all.

    Attributes
    ----------
    head_to_slices : (volumes, slices, 4, 4) array
        The pose as each slice was excited. Slices of one multiband group have the same.
    scanner_fields : (volumes, 4, 4) array
        Quadratic forms ``Q``: the field at the scanner's point ``p`` is ``[p, 1] Q [p, 1]`` Hz.
    slice_axis
        The voxel axis along which slices are counted. By default it is the last but the PE axis.
    """

    head_to_slices: Array
    scanner_fields: Array = field(default_factory=lambda: np.zeros((1, 4, 4)))
    slice_axis: int | None = None

    @classmethod
    def still(cls, pose: Array) -> SeriesTransform:
        """That of a head that keeps one pose."""
        return cls(pose[None, None])

    @property
    def is_static(self) -> bool:
        return len(self.head_to_slices) == len(self.scanner_fields) == 1

    @property
    def head_to_volume(self) -> Array:
        """(volumes, 4, 4): one pose for each volume, that of its middle slice."""
        return self.head_to_slices[:, self.head_to_slices.shape[1] // 2]

    def of_volume(self, index: int) -> tuple[Array, Array]:
        """One volume's poses, and its scanner field."""
        poses, fields = self.head_to_slices, self.scanner_fields
        return poses[index % len(poses)], fields[index % len(fields)]


@dataclass(frozen=True)
class OutputSpace:
    """A grid, and the pose that the head is to have in it."""

    affine: Array
    shape: tuple[int, ...]
    head_to_space: Array

    @classmethod
    def of(cls, grid: EpiGrid, pose: Array) -> OutputSpace:
        """A scan's own grid."""
        return cls(grid.affine, grid.shape, pose)

    @property
    def voxels_to_head(self) -> Array:
        return np.linalg.solve(self.head_to_space, self.affine)
