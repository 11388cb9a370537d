"""Undoing a head motion in a scan that is still distorted."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np

from .columns import at_distorted_positions
from .parallel import each, slab_gradient, slabs, together
from .rigid import Interpolator, centred, coverage, is_identity, mapped_grid, resample
from .types import Array, GridScan

NEGLIGIBLE_VOXELS = 0.05


class MovableScan:
    """A scan that can be resampled as if the head had not moved.

    The PE direction belongs to the scanner, so after a turn the distortion runs slightly across
    the columns. That part is removed here, which leaves a purely one-dimensional problem.
    """

    def __init__(self, scan: GridScan, zooms: Array) -> None:
        self.scan = scan
        self.to_mm = centred(scan.data.shape, zooms)

    @cached_property
    def image(self) -> Interpolator:
        return Interpolator(self.scan.data, order=2, periodic_axis=self.scan.axis)

    def undo(self, motion: Array, field: Callable[[], Array]) -> GridScan:
        """Undo ``motion``: a 4x4 map, in mm from the grid's centre, to where the head went.

        ``field`` gives the field in Hz, and is called only if the scan must be resampled.
        """
        scan, shape, axis = self.scan, self.scan.data.shape, self.scan.axis
        matrix = np.linalg.inv(self.to_mm) @ motion @ self.to_mm
        shift = np.linalg.solve(matrix[:3, :3], scan.shift)
        along_pe = np.eye(3)[axis] * shift[axis]
        across = shift - along_pe
        if is_identity(matrix, shape, NEGLIGIBLE_VOXELS) and np.abs(across).max() < 2e-3 * abs(
            shift[axis]
        ):
            return scan

        image, columns = together(lambda: self.image, lambda: np.moveaxis(field(), axis, -1))

        def carry(slab: slice) -> Array:
            return at_distorted_positions(columns[slab], columns[slab] * np.float32(shift[axis]))

        hertz = np.moveaxis(np.concatenate(each(carry, slabs(columns.shape))), -1, axis)
        others = [other for other in range(3) if other != axis and shape[other] > 1]
        sideways = (matrix[:3, :3] @ across).astype(np.float32)[:, None, None, None]

        def sample(slab: slice) -> tuple[Array, Array]:
            points = mapped_grid(matrix, shape, slab) + sideways * hertz[slab]
            density = 1 + sum(np.float32(across[a]) * slab_gradient(hertz, a, slab) for a in others)
            return image(points) * density, coverage(points, shape, others)

        data, covered = (
            np.concatenate(parts) for parts in zip(*each(sample, slabs(shape)), strict=True)
        )
        if scan.coverage is not None:
            covered *= resample(scan.coverage, matrix, shape, order=1)
        return GridScan(data, along_pe, axis, covered)
