"""Wasserstein-2 transport between the columns of an opposed pair."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ....core.space.columns import interp_columns
from ....core.space.types import Array


@dataclass(frozen=True)
class Transport:
    """The raw field in Hz and the signal that supports it, both at undistorted positions."""

    field: Array
    signal: Array


def cumulative_distribution(columns: Array) -> Array:
    """Each column's share of its mass below each face. A trace of mass keeps it invertible."""
    mass = columns + (1e-4 * columns.mean(axis=-1, keepdims=True) + np.float32(1e-9))
    cdf = np.zeros((*columns.shape[:-1], columns.shape[-1] + 1), np.float32)
    np.cumsum(mass, axis=-1, out=cdf[..., 1:])
    cdf /= cdf[..., -1:].copy()
    return cdf


def transport(pos: Array, neg: Array, pos_rate: float, neg_rate: float) -> Transport:
    """Match the quantiles of each column, and place each match at its barycentre.

    A quantile found at ``p`` in one scan and ``n`` in the other came from the ``x`` where
    ``p = x + pos_rate f`` and ``n = x + neg_rate f``, so ``f = (p - n) / (pos_rate - neg_rate)``.

    Parameters
    ----------
    pos, neg : (..., N) arrays
        Non-negative scans, phase-encoded along the last axis.
    pos_rate, neg_rate : float
        Their displacements in voxels per Hz, of opposite signs.

    Returns
    -------
    Transport
        Two arrays of the same shape.
    """
    pos_cdf, neg_cdf = cumulative_distribution(pos), cumulative_distribution(neg)
    faces = np.broadcast_to(np.arange(pos.shape[-1] + 1, dtype=np.float32), pos_cdf.shape)
    # Quantiles that favour neither scan, and lie about a voxel apart in both.
    levels = (pos_cdf + neg_cdf) / 2
    in_pos, in_neg = (interp_columns(levels, cdf, faces) for cdf in (pos_cdf, neg_cdf))
    hertz = (in_pos - in_neg) / np.float32(pos_rate - neg_rate)
    barycentre = in_pos - np.float32(pos_rate) * hertz
    on_faces = interp_columns(faces, barycentre, hertz)
    mass = np.sqrt(pos.sum(axis=-1) * neg.sum(axis=-1))[..., None]
    signal = np.diff(interp_columns(faces, barycentre, levels), axis=-1) * mass
    return Transport((on_faces[..., 1:] + on_faces[..., :-1]) / 2, signal)
