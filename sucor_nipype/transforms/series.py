"""Where the head was, and what field it felt, as each part of a series was acquired.

**The convention.** All points are in world millimetres (RAS). *Head* coordinates are fixed to the
head; they are those of the field map, where there is one. A *pose* is a rigid 4 x 4 matrix from
head coordinates to the scanner's, and is named for its two spaces, as in ``head_to_volume``. The
signal of the head's point ``x``, acquired in the pose ``M``, is found at::

    M x + u (f(x) + e(M x))

``f`` is the susceptibility field, which goes with the head, and may change a little as it tilts.
``e`` is the field of eddy currents or of a change of shim, which stays with the scanner. ``u`` is
the displacement by 1 Hz, along the scanner's PE axis. The formats of FSL, ITK and fMRIPrep are
converted from this as they are written.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ..core.space.image import EpiGrid
from ..core.space.rigid import rigid_matrix
from ..core.space.types import Array


@dataclass(frozen=True)
class WithinVolumes:
    """The head's motion between the slices of each volume.

    Attributes
    ----------
    excitations : (slices,) array
        Each slice's place in time, from 0. Slices of one multiband group have the same.
    parameters : (volumes, excitations, 6) array
        `rigid_matrix` of these, then the volume's pose, is the pose at each excitation. They are
        all 0 for a volume during which the head kept still.
    """

    excitations: Array
    parameters: Array


@dataclass(frozen=True)
class FieldSlopes:
    """How the susceptibility field changes as the head turns against the magnet.

    Attributes
    ----------
    maps, affine
        Two images in head coordinates, in Hz for each unit of the two `tilts`.
    upright : (2,) array
        The tilts at which the field is as given.
    """

    maps: Array
    affine: Array
    upright: Array

    def in_other_frame(self, to_head: Array) -> FieldSlopes:
        """For other head coordinates, given the map from those to the present ones."""
        mixing = np.linalg.inv(to_head[:2, :2]).astype(np.float32)
        upright = tilts(to_head) + self.upright @ to_head[:2, :2]
        return FieldSlopes(
            np.tensordot(mixing, self.maps, 1), np.linalg.solve(to_head, self.affine), upright
        )


def tilts(poses: Array) -> Array:
    """The magnet's direction along the head's x and y: to first order, its roll and its pitch."""
    return poses[..., 2, :2]


@dataclass(frozen=True)
class SeriesTransform:
    """The poses and the fields of a series. An axis of length 1 holds for all volumes.

    Attributes
    ----------
    head_to_volume : (volumes, 4, 4) array
        Each volume's pose; for one in which the head moved, its mean.
    scanner_fields : (volumes, 4, 4) array
        Quadratic forms ``Q``: the field at the scanner's point ``p`` is ``[p, 1] Q [p, 1]`` Hz.
    slice_axis
        The voxel axis along which slices are counted. By default it is the last but the PE axis.
    within, slopes
        None where they were not fitted.
    """

    head_to_volume: Array
    scanner_fields: Array = field(default_factory=lambda: np.zeros((1, 4, 4)))
    slice_axis: int | None = None
    within: WithinVolumes | None = None
    slopes: FieldSlopes | None = None

    @classmethod
    def still(cls, pose: Array) -> SeriesTransform:
        """That of a head that keeps one pose."""
        return cls(pose[None])

    @property
    def is_static(self) -> bool:
        return len(self.head_to_volume) == len(self.scanner_fields) == 1 and not self.torn.any()

    @cached_property
    def torn(self) -> Array:
        """For each volume, whether the head moved during it."""
        if self.within is None:
            return np.zeros(len(self.head_to_volume), bool)
        return np.asarray(self.within.parameters.any(axis=(1, 2)))

    def of_volume(self, index: int) -> tuple[Array, Array]:
        """One volume's pose, and its scanner field."""
        poses, fields = self.head_to_volume, self.scanner_fields
        return poses[index % len(poses)], fields[index % len(fields)]

    def head_to_excitations(self, index: int) -> Array:
        """One volume's poses in the order of time; or, with no slice order, its one pose."""
        pose = self.of_volume(index)[0]
        return pose @ rigid_matrix(self.within.parameters[index]) if self.within else pose[None]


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
