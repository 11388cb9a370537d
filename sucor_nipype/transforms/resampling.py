"""Correcting volumes with a known field."""

from __future__ import annotations

from math import prod

import numpy as np

from ..core.parallel import each, slab_gradient, slabs
from ..core.space.columns import column_starts, counting, cut, nearest, periodic_prefilter, wrapped
from ..core.space.image import EpiImage, Image
from ..core.space.rigid import coverage, is_identity, mapped_grid
from ..core.space.sampling import Interpolator, spline_weights
from ..core.space.separable import along
from ..core.space.shears import undo_volume_motion
from ..core.space.types import Array, Encoding

BLOCK_VOXELS = 2**16
# Up to about 12 degrees, a rotation is as good as three shears, and those are much quicker.
MAX_SHEAR = 0.2


def jacobian(field: Array, encoding: Encoding) -> Array:
    """``1 + dd/dx`` along the PE axis, by central differences, as fMRIPrep and sdcflows take it."""
    return 1 + np.gradient(field, axis=encoding.axis) * np.float32(encoding.voxels_per_hz)


class Unwarper:
    """``corrected(x) = distorted(x + d(x)) (1 + dd/dx)``, for any number of volumes on one grid.

    Indices and weights are computed once. Columns wrap around, as signal does in EPI.

    That is why it stands beside `interpolate`, which finds its weights anew for each volume.

    Parameters
    ----------
    field : 3D array
        In Hz. The displacement ``d`` in voxels is this times ``encoding.voxels_per_hz``.
    encoding
        The volumes'.
    cubic, modulate
        Whether to use cubic B-splines rather than lines, and Jacobian modulation.

    References
    ----------
    Unser M (1999). Splines: a perfect fit for signal and image processing. IEEE Signal Process
    Mag 16, 22-38.
    """

    def __init__(
        self, field: Array, encoding: Encoding, cubic: bool = True, modulate: bool = True
    ) -> None:
        # The order that NIfTI has in memory, unless blocks of slices would cut the PE axis.
        self.order = (1, 2, 0) if encoding.axis == 2 else (2, 1, 0)
        self.axis, self.cubic = self.order.index(encoding.axis), cubic
        shift = np.ascontiguousarray(field.transpose(self.order), np.float32) * np.float32(
            encoding.voxels_per_hz
        )
        rows = max(1, BLOCK_VOXELS // shift[0].size)
        self.blocks = [slice(start, start + rows) for start in range(0, len(shift), rows)]
        self.taps = [self.block_taps(shift[block], modulate) for block in self.blocks]

    def block_taps(self, shift: Array, modulate: bool) -> tuple[Array, list[Array]]:
        size, padded = shift.shape[self.axis], list(shift.shape)
        cell, weights = spline_weights(shift + counting(size, self.axis), 3 if self.cubic else 1)
        cell += self.cubic  # the coefficients begin one before the column
        if modulate:
            density = np.maximum(1 + np.gradient(shift, axis=self.axis), 0)
            weights = [weight * density for weight in weights]
        padded[self.axis] += len(weights) - 1
        starts, stride = column_starts(padded, self.axis)
        return wrapped(cell, size).astype(np.intp) * stride + starts, weights

    def __call__(self, volume: Array) -> Array:
        columns, axis = volume.transpose(self.order), self.axis
        stride = prod(columns.shape[axis + 1 :])
        corrected = np.empty(columns.shape, np.float32)
        for block, (index, weights) in zip(self.blocks, self.taps, strict=True):
            part = np.ascontiguousarray(columns[block], np.float32)
            if self.cubic:
                padded = along(periodic_prefilter(part.shape[axis]), part, axis).ravel()
            else:
                padded = np.concatenate([part, part[cut(axis, None, 1)]], axis).ravel()
            total = np.multiply(padded.take(index, mode="clip"), weights[0], out=corrected[block])
            for tap, weight in enumerate(weights[1:], 1):
                values = padded[tap * stride :].take(index, mode="clip")
                values *= weight
                total += values
        if self.cubic and volume.min() >= 0:
            corrected.clip(0, np.inf, out=corrected)  # a magnitude stays one, in spite of ringing
        return corrected.transpose(np.argsort(self.order))


def corrected_coverage(volume: EpiImage, field: Array) -> Array:
    """Which voxels had their signal displaced to a place that the volume measured."""
    if volume.coverage is None:
        return np.broadcast_to(np.float32(1), field.shape)
    axis = 2 - volume.encoding.axis  # transposed, a NIfTI array is in memory order
    places = field.T * np.float32(volume.encoding.voxels_per_hz)
    places += counting(places.shape[axis], axis)
    return nearest(volume.coverage.T, places, axis).T


def unwarp_onto(
    field: Image, volume: EpiImage, motion: Array, cubic: bool = True, modulate: bool = True
) -> tuple[Array, Array]:
    """Correct a volume straight onto the field's grid and head position.

    ``motion`` takes the field's head to the volume's. The second result is 0 where the volume
    has no data.
    """
    shape, encoding = field.data.shape, volume.encoding
    to_volume = np.linalg.solve(volume.affine, motion @ field.affine)
    sheared = cubic and modulate and np.abs(to_volume[:3, :3] - np.eye(3)).max() < MAX_SHEAR
    if volume.data.shape == shape and (sheared or is_identity(to_volume, shape)):
        still = undo_volume_motion(volume, to_volume, field.data)
        data = Unwarper(field.data, still.encoding, cubic, modulate)(still.data)
        return data, corrected_coverage(still, field.data)

    hertz = np.ascontiguousarray(field.data)
    shift = np.linalg.solve(to_volume[:3, :3], encoding.shift).astype(np.float32)
    image = Interpolator(np.ascontiguousarray(volume.data), 2 if cubic else 1, encoding.axis)
    floor = 0 if volume.data.min() >= 0 else -np.inf

    def sample(slab: slice) -> tuple[Array, Array]:
        points = mapped_grid(to_volume, shape, slab)
        covered = coverage(points, volume.data.shape)
        points[encoding.axis] += hertz[slab] * np.float32(encoding.voxels_per_hz)
        if volume.coverage is not None:
            covered *= Interpolator(volume.coverage, 1, encoding.axis)(points)
        density = 1 + sum(shift[axis] * slab_gradient(hertz, axis, slab) for axis in range(3))
        return np.maximum(image(points), floor) * (
            np.maximum(density, 0) if modulate else 1
        ), covered

    values, covered = (
        np.concatenate(parts) for parts in zip(*each(sample, slabs(shape)), strict=True)
    )
    return values, covered
