"""Connected parts and distances. Loading SciPy's would take a tenth of a short job's time."""

from __future__ import annotations

import numpy as np

from ..space.columns import cut
from ..space.types import Array


def label(region: Array) -> Array:
    """A number for each part of a 3D mask whose voxels share faces, and 0 outside it.

    References
    ----------
    Shiloach Y, Vishkin U (1982). An O(log n) parallel connectivity algorithm. J Algorithms 3,
    57-67.
    """
    if not region.flags.c_contiguous:
        return label(np.ascontiguousarray(region.T)).T
    starts = region.copy()
    starts[..., 1:] &= ~region[..., :-1]
    runs, pairs = starts.cumsum(dtype=np.int32).reshape(region.shape) * region, []
    for lower, upper in ((cut(axis, None, -1), cut(axis, 1, None)) for axis in (0, 1)):
        meet = region[lower] & region[upper] & (starts[lower] | starts[upper])
        pairs.append([runs[lower][meet], runs[upper][meet]])
    ends, roots = np.hstack(pairs), np.arange(np.count_nonzero(starts) + 1, dtype=np.int32)
    while (ends := ends[:, ends[0] != ends[1]]).size:
        np.minimum.at(roots, ends.max(axis=0), ends.min(axis=0))
        while not np.array_equal(roots, higher := roots[roots]):
            roots = higher
        ends = roots[ends]
    return roots.take(runs)


def large_parts(region: Array, weight: Array, share: float) -> Array:
    """The connected parts whose weight is over a ``share`` of the greatest."""
    labels = label(region)
    sums = np.bincount(labels[region], weight[region], minlength=1)
    return np.asarray((sums > share * sums.max()).take(labels))


def filled(region: Array) -> Array:
    """With the holes that do not reach the array's border."""
    outside = label(np.pad(~region, 1, constant_values=True))
    return np.asarray(outside[1:-1, 1:-1, 1:-1] != outside[0, 0, 0])


def distance_from(region: Array, zooms: Array, limit: float) -> Array:
    """Each voxel's distance from a mask, in the units of ``zooms``, up to a ``limit``."""
    squares = np.where(region, np.float32(0), np.float32(limit**2))
    for axis, zoom in enumerate(zooms):
        before = squares.copy("K")
        for step in range(1, int(limit / zoom) + 1):
            cost, sides = (
                np.float32((step * zoom) ** 2),
                (cut(axis, step, None), cut(axis, None, -step)),
            )
            for here, there in sides, sides[::-1]:
                np.minimum(squares[here], before[there] + cost, out=squares[here])
    return np.sqrt(squares)
