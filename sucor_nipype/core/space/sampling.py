"""An image's values at any points. SciPy's way is slower, and takes a third of a second to load."""

from __future__ import annotations

import numpy as np

from .separable import mirror_prefilter, transform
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

    ResolutionLevel that move along one axis only are sampled far faster by `columns.interpolate`.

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
            data = transform([mirror_prefilter(size, order) for size in data.shape], data)
        padded = np.pad(data, (1, 2), "reflect")
        self.strides = [stride // padded.itemsize for stride in padded.strides]
        self.coefficients = padded.ravel("K")

    def __call__(self, points: Array) -> Array:
        """``points`` has the three indices along its first axis."""
        flat = points.reshape(3, -1)
        values = np.empty(flat.shape[1], np.float32)
        for start in range(0, len(values), BLOCK_POINTS):
            block = slice(start, start + BLOCK_POINTS)
            values[block] = self.summed(*self.taps(flat[:, block].astype(np.float32)))
        return values.reshape(points.shape[1:])

    def taps(self, points: Array) -> tuple[Array, list[list[Array]]]:
        """The first index and the weights for (3, n) points. Images laid out alike share them."""
        index, weights = np.full(points.shape[1], sum(self.strides)), []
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
