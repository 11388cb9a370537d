"""Correcting a volume with the field where its head is, and bringing the head back."""

from __future__ import annotations

import numpy as np

from ..space.columns import counting, interpolate, slope
from ..space.image import Image
from ..space.moving import displacement, shears
from ..space.types import Array, Encoding


class Realigner:
    """``corrected(x) = distorted(M x + d(x))`` times the Jacobian, for a field on the run's grid.

    The map is split into a pass along each axis, so each is interpolated once. The PE axis goes
    first, while the columns are still the scanner's.
    """

    def __init__(self, field: Image, encoding: Encoding, cubic: bool) -> None:
        # Transposed, a NIfTI array is in memory order.
        self.affine, self.axis = field.affine[:, [2, 1, 0, 3]], 2 - encoding.axis
        self.order = 3 if cubic else 1
        self.shifts = np.ascontiguousarray(field.data.T * np.float32(encoding.voxels_per_hz))

    def __call__(self, volume: Array, motion: Array, modulate: bool) -> Array:
        data, axis = np.ascontiguousarray(volume.T), self.axis
        matrix = np.linalg.solve(self.affine, motion @ self.affine)
        (_, along_pe), *across = shears(matrix, axis)
        across = [(line, row) for line, row in across if data.shape[line] > 1]
        shifts = self.shifts
        for line, row in across[::-1]:
            back = displacement(-row / (1 + row[line]), data.shape)
            shifts = interpolate(shifts, back + counting(data.shape[line], line), line, 1)

        places = displacement(along_pe, data.shape) + shifts + counting(data.shape[axis], axis)
        data = interpolate(data, places, axis, self.order, periodic=True)
        if modulate:
            data *= np.maximum(1 + slope(shifts, axis), 0)
        for line, row in across:
            places = displacement(row, data.shape) + counting(data.shape[line], line)
            data = interpolate(data, places, line, self.order)
        return (np.maximum(data, 0, out=data) if volume.min() >= 0 else data).T
