"""How noisy the raw field is, which the discrepancy principle needs to know."""

from __future__ import annotations

import numpy as np

from ....core.space.types import Array
from ....core.tissue.statistics import robust_scale
from .transport import Transport


def field_noise(raw: Transport, tissue: Array) -> float:
    """The raw field's noise in Hz, from its finest detail across columns in tissue."""
    detail, inside = raw.field, tissue
    axes = [axis for axis in (0, 1) if detail.shape[axis] > 1] or [2]
    for axis in axes:
        detail = np.diff(detail, axis=axis) * np.float32(0.5**0.5)
        inside = np.delete(inside, 0, axis) & np.delete(inside, -1, axis)
    return robust_scale(detail[inside])


def propagated_noise(raw: Transport, tissue: Array, sigma: float, rate_gap: float) -> float:
    """Carry an intensity noise ``sigma`` through the transport, into Hz RMS over tissue.

    The running sum of a normalised column is a Brownian bridge. Its error, over the local
    intensity, is the error of a position; the field is a difference of two over ``rate_gap``.
    """
    size = raw.signal.shape[-1]
    below = np.arange(size, dtype=np.float32) + 0.5
    variance = np.broadcast_to(2 * sigma**2 * below * (1 - below / size), tissue.shape)[tissue]
    return float(np.sqrt(np.mean(variance / raw.signal[tissue] ** 2))) / rate_gap
