"""An image's values at any points. SciPy's way is slower, and takes a third of a second to load."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .columns import spline_taps
from .separable import transform
from .types import Array

BLOCK_POINTS = 2**14
WRAP_MARGIN = 6


def spline_weights(place: Array, order: int) -> tuple[Array, list[Array]]:
    """The first knot that a B-spline of order 1, 2 or 3 reaches, and the weights from there on."""
    if order == 2:
        t = place - (nearest := np.rint(place))
        return nearest - 1, [np.square(0.5 - t) / 2, 0.75 - t * t, np.square(0.5 + t) / 2]
    t = place - (below := np.floor(place))
    s = 1 - t
    if order == 1:
        return below, [s, t]
    t2, s2 = t * t, s * s
    return below - 1, [s2 * s / 6, t2 * (t / 2 - 1) + 2 / 3, s2 * (s / 2 - 1) + 2 / 3, t2 * t / 6]


class Interpolator:
    """An image that can be sampled anywhere. It repeats its edges, or wraps along one axis.

    Points that move along one axis only are sampled far faster by `columns.interpolate`.

    Parameters
    ----------
    data : 3D array
        The image.
    order
        Of the B-spline: 1, 2 or 3.
    periodic_axis
        The axis that wraps, if any.
    """

    def __init__(self, data: Array, order: int = 3, periodic_axis: int | None = None) -> None:
        self.order, self.shape, self.periodic_axis = order, data.shape, periodic_axis
        data = data.astype(np.float32, copy=False)
        if periodic_axis is not None:
            size = data.shape[periodic_axis]
            data = data.take(np.arange(-WRAP_MARGIN, size + WRAP_MARGIN) % size, periodic_axis)
        if order > 1:
            data = transform([spline_taps(size, order, False) for size in data.shape], data)
        # A linear tap past the end has no weight, so it needs no padding.
        data = data if data.flags.f_contiguous else np.ascontiguousarray(data)
        self.strides = [
            step // 4 * (size > 1) for step, size in zip(data.strides, data.shape, strict=True)
        ]
        self.coefficients = data.ravel("K")

    def __call__(self, points: Array) -> Array:
        """``points`` has the three indices along its first axis."""
        return sample_all([self], points.reshape(3, -1)).reshape(points.shape[1:])

    def taps(self, points: Array) -> tuple[Array, list[list[Array]]]:
        """The first index and the weights for (3, n) points. Images laid out alike share them."""
        index, weights = np.full(points.shape[1], sum(self.strides) * (self.order > 1)), []
        for axis, (place, size) in enumerate(zip(points, self.shape, strict=True)):
            wraps = axis == self.periodic_axis
            inside = place % size + WRAP_MARGIN if wraps else place.clip(0, size - 1)
            first, taps = spline_weights(inside, self.order)
            index += first.astype(np.intp) * self.strides[axis]
            weights.append(taps)
        return index, weights

    def summed(self, index: Array, weights: list[list[Array]], offset: int = 0) -> Array:
        """The weighted sum over the taps of the last few axes."""
        if not weights:
            return self.coefficients[offset:].take(index, mode="clip")
        terms = []
        for tap, weight in enumerate(weights[0]):
            term = self.summed(index, weights[1:], offset + tap * self.strides[-len(weights)])
            terms.append(np.multiply(term, weight, out=term))
        return sum(terms[1:], terms[0])


def sample_all(images: Sequence[Interpolator], points: Array) -> Array:
    """The (images, n) values at (3, n) points, of images that are laid out alike."""
    values = np.empty((len(images), points.shape[1]), np.float32)
    for block in (
        slice(start, start + BLOCK_POINTS) for start in range(0, points.shape[1], BLOCK_POINTS)
    ):
        taps = images[0].taps(points[:, block].astype(np.float32, copy=False))
        for row, image in zip(values, images, strict=True):
            row[block] = image.summed(*taps)
    return values


def scattered(region: Array, count: int) -> Array:
    """Up to ``count`` seeded points in a mask, as (3, n) voxel positions.

    They lie off the grid, so that interpolation smooths a still image as much as a moved one. Each
    voxel has its own random numbers, so a small change of the mask changes few of the points.
    """
    indices = np.flatnonzero(region if region.any() else ~region)
    bits = np.random.default_rng(0).bit_generator.random_raw(region.size)[indices]
    if len(indices) > count:
        chosen = np.sort(np.argpartition(bits, count)[:count])
        indices, bits = indices[chosen], bits[chosen]
    offsets = (np.array([bits >> np.uint64(12 * axis) for axis in range(3)]) % 4096 - 2047.5) / 4096
    voxels = np.array(np.unravel_index(indices, region.shape))
    return voxels + offsets * (np.array(region.shape) > 1)[:, None]
