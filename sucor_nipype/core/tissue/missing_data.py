"""Where a scan holds a measurement, and what stands in for the rest."""

from __future__ import annotations

from dataclasses import replace
from functools import reduce

import numpy as np

from ..space.types import Array, GriddedEpi
from .statistics import median, quantile, tissue_level, tissue_threshold

# As a share of tissue. Resampling leaves a blank near 0 rather than at it.
BLANK = 1e-4
# By chance, only a voxel or two share an image's highest value.
MIN_CLIPPED = 8
# Rayleigh noise of 16 units or more is rounded to 0 in less than this share of the voxels.
MAX_NOISE_ZEROS = 5e-4


def measured(data: Array) -> Array | None:
    """1, or 0 where a volume is blank or clipped at a ceiling. None if it is neither anywhere."""
    missing, level, ceiling = data <= 0, tissue_level(data), data.max()
    if np.count_nonzero(faint := data <= BLANK * level) > BLANK * data.size:
        missing = faint
    # An image of one value has its tissue at the top without being clipped.
    if ceiling > level and np.count_nonzero(clipped := data == ceiling) >= MIN_CLIPPED:
        missing |= clipped
    if not missing.any() or is_rounded_noise(data, missing):
        return None
    return (~missing).astype(np.float32)


def is_rounded_noise(data: Array, missing: Array) -> bool:
    """Whether these are just the few voxels of air whose noise was stored as 0."""
    if np.count_nonzero(missing) > MAX_NOISE_ZEROS * data.size:
        return False
    beside = data.ravel("F").take(np.flatnonzero(missing.ravel("F")) + 1, mode="clip")
    return 0 < median(beside) <= quantile(beside, 0.9) < tissue_threshold(data)


def shared_gain(first: GriddedEpi, second: GriddedEpi) -> np.float32:
    """What brings the second scan to the first one's brightness, where both have data."""
    maps = [scan.coverage for scan in (first, second) if scan.coverage is not None]
    both = reduce(np.multiply, maps) if maps else None
    sums = [float((s.data if both is None else s.data * both).sum()) for s in (first, second)]
    return np.float32(sums[0] / sums[1] if min(sums) > 0 else 1)


def filled(scan: GriddedEpi, partner: GriddedEpi) -> GriddedEpi:
    """The scan with its gaps holding the signal that each column lacks beside its partner's.

    Distortion keeps a column's sum. So a gap that hides tissue gets it back, and one that hides
    only air stays dark. Neither then misleads transport, nor bleeds into a coarser voxel.
    """
    if scan.coverage is None:
        return scan
    axis = scan.axis if scan.voxels_per_hz else partner.axis
    model = partner.data * shared_gain(scan, partner)
    lacking = model.sum(axis=axis, keepdims=True) - scan.data.sum(axis=axis, keepdims=True)
    model *= 1 - scan.coverage
    hidden = model.sum(axis=axis, keepdims=True)
    model *= np.divide(lacking.clip(0, hidden), hidden, out=hidden.copy(), where=hidden > 0)
    return replace(scan, data=scan.data + model)


def finite(volume: Array) -> Array:
    """With 0 for each NaN or infinity, which would otherwise spread along its whole column."""
    return volume if np.isfinite(volume).all() else np.nan_to_num(volume, posinf=0, neginf=0)
