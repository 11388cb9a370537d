"""Faults that lie in the acquired slices: a head that moved within a volume, or lost signal."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np

from ..space.separable import shrink
from ..space.types import Array

# Blocks along each side of a slice. They average out the noise.
BLOCKS = 10
# Sound volumes of one run, in any position, stay within a quarter of each other.
MAX_STRIPES = 1.4
# Anatomy, noise and motion make no plane of voxels differ from its neighbours by this share.
CLEAR_DROPOUT = 0.12


def stripes(volume: Array) -> Array:
    """For each axis: how much neighbouring slices differ, against slices two apart."""
    ratios = np.ones(3)
    for axis in (axis for axis in range(3) if volume.shape[axis] > 4):
        shape = [size if a == axis else min(size, BLOCKS) for a, size in enumerate(volume.shape)]
        slices = np.moveaxis(shrink(volume, shape), axis, 0).astype(float)
        zigzag, smooth = np.diff(slices, 2, axis=0), slices[2:] - slices[:-2]
        ratios[axis] = np.vdot(zigzag, zigzag) / (np.vdot(smooth, smooth) + 1e-30)
    return ratios


def are_artifact_free(volumes: Iterable[Array]) -> Array:
    """Which of some volumes of one run are neither blank, nor striped beside the others."""
    found = np.array([[volume.mean(), *stripes(volume)] for volume in volumes])
    lit = found[:, 0] > 0.1 * np.median(found[:, 0]) * (found[:, 0].min() >= 0)
    if not lit.any():
        return ~lit
    worst = (found[:, 1:] / (found[lit, 1:].min(axis=0) + 1e-12)).max(axis=1)
    return np.asarray(lit & (worst <= MAX_STRIPES * worst[lit].min()))


def likeliest_slice_axis(profiles: Sequence[Array], axes: Sequence[int]) -> int:
    """The last of the ``axes``, unless the (volumes, slices) sums show dropouts along another."""
    # A b=0 among weighted volumes has planes of bright fluid, which are no fault.
    totals = np.abs(profiles[0]).sum(axis=1)
    alike = totals <= 1.25 * np.median(totals)

    def jumps(axis: int) -> float:
        shares = profiles[axis][alike]
        shares = shares / (np.abs(shares).max(axis=1, keepdims=True) + 1e-30)
        zigzag = np.abs(np.diff(shares - np.median(shares, axis=0), 2)) / 2
        return float(zigzag.max(initial=0)) + (CLEAR_DROPOUT if axis == axes[-1] else 0)

    return max(axes, key=jumps)
