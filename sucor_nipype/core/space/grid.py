"""The working grid of an estimate: the first scan's voxels, in one standard order."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .image import EpiImage
from .rigid import centred, coverage, is_identity, mapped_grid, resample, voxel_sizes
from .types import Array, GriddedEpi


class WorkingGrid:
    """A grid with its axes pointing right, forward and up, and the PE axis in the middle.

    However a scan was saved, it gives the same array here, and so the same field.
    """

    def __init__(self, volumes: Sequence[EpiImage]) -> None:
        first, shifts = volumes[0], [volume.encoding.in_world(volume.affine) for volume in volumes]
        cosines = first.affine[:3, :3] / voxel_sizes(first.affine)
        nearest = np.abs(cosines).argmax(axis=0)
        encoded = {int(np.abs(shift @ cosines).argmax()) for shift in shifts if shift.any()}
        # Slabs are cut along the first axis, so it should be one that no scan is encoded along.
        outer, *rest = sorted(range(3), key=lambda axis: (axis in encoded, -nearest[axis]))
        self.order = [outer, *sorted(rest, key=lambda axis: axis not in encoded)]
        self.flips = tuple(axis for axis in range(3) if cosines[nearest[axis], axis] < 0)
        self.shape = tuple(first.data.shape[axis] for axis in self.order)

        to_first = np.eye(4)
        for axis in self.flips:
            to_first[axis, axis], to_first[axis, 3] = -1, first.data.shape[axis] - 1
        self.first_affine, self.first_shape = first.affine, first.data.shape
        self.affine = first.affine @ to_first[:, [*self.order, 3]]
        self.zooms = voxel_sizes(self.affine)

    def arrange(self, data: Array) -> Array:
        """From the first scan's order to this grid's."""
        return np.ascontiguousarray(np.flip(data, self.flips).transpose(self.order))

    def restore(self, data: Array) -> Array:
        """From this grid's order to the first scan's, laid out in memory as NIfTI has it."""
        return np.asfortranarray(np.flip(data.transpose(np.argsort(self.order)), self.flips))

    def take(self, volume: EpiImage) -> GriddedEpi:
        """A volume on this grid. One on another grid is resampled, and its shift rescaled."""
        to_volume = np.linalg.solve(volume.affine, self.affine)
        shift = np.linalg.solve(to_volume[:3, :3], volume.encoding.shift)
        axis = int(np.abs(shift * self.zooms).argmax()) if shift.any() else 1
        from_first = np.linalg.solve(volume.affine, self.first_affine)
        if volume.data.shape == self.first_shape and is_identity(from_first, self.first_shape):
            along_axis = np.eye(3)[axis] * np.sign(shift[axis]) * volume.encoding.readout_time
            covered = None if volume.coverage is None else self.arrange(volume.coverage)
            return GriddedEpi(self.arrange(volume.data), along_axis, axis, covered)
        data = np.maximum(resample(volume.data, to_volume, self.shape), 0)
        covered = coverage(mapped_grid(to_volume, self.shape), volume.data.shape)
        data = data * (covered > 0)
        if volume.coverage is not None:
            covered *= resample(volume.coverage, to_volume, self.shape, order=1)
        return GriddedEpi(data, shift, axis, covered)

    @property
    def frame(self) -> Array:
        """From mm along this grid's axes, from its centre, to the world."""
        return self.affine @ np.linalg.inv(centred(self.shape, self.zooms))

    @property
    def magnet(self) -> Array:
        """The main field's direction along this grid's axes. Scanners call it z."""
        return self.frame[2, :3]

    def in_world(self, motion: Array) -> Array:
        """A motion in mm from this grid's centre, as a map between world coordinates."""
        return self.frame @ motion @ np.linalg.inv(self.frame)
