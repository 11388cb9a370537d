"""Correcting a volume with the field where its head is, and bringing the head back."""

from __future__ import annotations

import numpy as np

from ...core.space.columns import at_distorted_positions, interpolate, slope
from ...core.space.image import Image
from ...core.space.polynomials import quadratic_form
from ...core.space.shears import displacement, shears
from ...core.space.types import Array, Encoding


class MotionResampler:
    """``corrected(x) = distorted(M x + d(x))`` times the Jacobian, for a field on the run's grid.

    The map is split into a pass along each axis, so each is interpolated once.

    Parameters
    ----------
    field
        In Hz.
    encoding
        The run's.
    cubic
        Whether to interpolate by cubic B-splines, rather than linearly.

    References
    ----------
    Cox RW, Jesmanowicz A (1999). Real-time 3D image registration for functional MRI. Magn Reson
    Med 42, 1014-1018.
    """

    def __init__(self, field: Image, encoding: Encoding, cubic: bool) -> None:
        # Transposed, a NIfTI array is in memory order.
        self.affine, self.axis = field.affine[:, [2, 1, 0, 3]], 2 - encoding.axis
        self.order, self.across = 3 if cubic else 1, sorted({0, 1, 2} - {self.axis})
        self.per_hz = np.float32(encoding.voxels_per_hz)
        self.shifts = np.ascontiguousarray(field.data.T * self.per_hz)
        self.slopes = np.array([slope(self.shifts, axis) for axis in range(3)])
        columns = self.shifts.swapaxes(self.axis, 2)
        self.carried = at_distorted_positions(columns, columns).swapaxes(self.axis, 2).copy()

    def __call__(
        self, volume: Array, motion: Array, modulate: bool, eddy: Array | None = None
    ) -> Array:
        """``eddy`` is a further field, which stays with the scanner: a quadratic form, in Hz."""
        data = self.linear(volume, motion, modulate, eddy)
        # A magnitude stays one, in spite of ringing.
        return data.clip(0, np.inf, out=data) if volume.min() >= 0 else data

    def linear(self, volume: Array, motion: Array, modulate: bool, eddy: Array | None) -> Array:
        shifts, carried = self.shifts, self.carried
        if eddy is not None:
            to_scanner = motion @ self.affine
            more = quadratic_form(to_scanner.T @ eddy @ to_scanner * self.per_hz, shifts.shape)
            shifts, carried = shifts + more, carried + more
        data, axis = np.ascontiguousarray(volume.T), self.axis
        matrix = np.linalg.solve(self.affine, motion @ self.affine)
        for line, row in shears(matrix, [*self.across, axis]):
            # The PE direction stays, so a rotation must not carry the distortion across it.
            places = shifts.copy() if line == axis else carried * np.float32(-row[axis])
            places += displacement(row + np.eye(4)[line], data.shape)
            if data.shape[line] > 1:
                data = interpolate(data, places, line, self.order, periodic=line == axis)
        if modulate:
            direction = np.linalg.inv(matrix)[:3, axis].astype(np.float32)
            density = 1 + np.tensordot(direction, self.slopes, 1)
            data *= (density if eddy is None else density + slope(more, axis)).clip(0, np.inf)
        return data.T
