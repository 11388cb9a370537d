"""Slices that lost signal, as they do when the head moves during the diffusion encoding."""

from __future__ import annotations

import numpy as np

from ...core.space.types import Array
from ...core.tissue.statistics import MAD_TO_SIGMA
from . import tuning


def slice_losses(
    places: Array, observed: Array, predicted: Array, count: int
) -> tuple[Array, Array, Array]:
    """Each acquired slice's lost share of signal, its weight, and its mean squared residual.

    A corrected voxel at ``places`` along the slices is a mixture of two of them, so the losses are
    found together, by least squares.
    """
    inside = np.abs(places - (count - 1) / 2) < count / 2
    places, predicted = places[inside].clip(0, count - 1), predicted[inside]
    residual, power = predicted - observed[inside], np.square(predicted)
    below, share = places.astype(np.intp), places - np.floor(places)

    def slice_sums(values: Array) -> Array:
        """Share each value between the two slices beside its place."""
        upper = np.bincount(below, values * share, count)
        return np.bincount(below, values, count) - upper + np.roll(upper, 1)

    weights, mixed = slice_sums(power), np.bincount(below, power * share * (1 - share), count)
    # Half a voxel off, alternate slices cancel. A ridge keeps that pattern from growing.
    normal = np.diag(1.01 * weights - mixed - np.roll(mixed, 1) + 1e-3 * weights.max() + 1e-20)
    normal += np.diag(mixed[:-1], 1) + np.diag(mixed[:-1], -1)
    losses = np.linalg.solve(normal, slice_sums(predicted * residual))
    return losses, weights, slice_sums(np.square(residual)) / (weights + 1e-20)


def z_scores(values: Array, weights: Array) -> Array:
    """Of (volumes, slices) values, by each slice's robust scale or by that of all if it is more."""
    scaled = values * np.sqrt(weights / (weights.max() + 1e-20))
    seen = weights > tuning.MIN_SLICE * weights.max()
    pooled = np.median(np.abs(scaled[seen])) if seen.any() else 0
    # A few volumes cannot give a slice a scale of its own.
    own = np.median(np.abs(scaled), axis=0) * (len(values) >= tuning.MIN_DIRECTIONS)
    return np.asarray(scaled / (MAD_TO_SIGMA * np.maximum(own, pooled) + 1e-6))


def find_outliers(losses: Array, weights: Array, groups: Array) -> tuple[Array, Array]:
    """Judge slices singly, and with those that were excited at the same time.

    Parameters
    ----------
    losses, weights : (volumes, slices) arrays
        From `slice_losses`.
    groups : (slices,) array
        Each slice's multiband group, from 0.

    Returns
    -------
    outliers, deviations : (volumes, slices) arrays
        The second is in standard deviations, and is negative for a dark slice.

    References
    ----------
    Andersson JLR, Graham MS, Zsoldos E, Sotiropoulos SN (2016). Incorporating outlier detection and
    replacement into a non-parametric framework for movement and distortion correction of diffusion
    MR images. NeuroImage 141, 556-572.
    """
    sizes = weights.mean(axis=0) / (tuning.MIN_SLICE * weights.mean(axis=0).max() + 1e-20)
    full = sizes >= min(1, sizes.max())
    sizes[[0, -1]] = tuning.END_SLICE * np.minimum(sizes[[0, -1]], 1)
    gains = np.median(losses[:, full], axis=1, keepdims=True)
    losses = losses - gains.clip(-tuning.MAX_GAIN, tuning.MAX_GAIN)
    members = groups[:, None] == np.arange(groups.max() + 1)
    group_weights = weights @ members
    group_losses = (losses * weights) @ members / (group_weights + 1e-20)

    def dark(values: Array, weights: Array, sizes: Array) -> Array:
        matters = values * np.square(np.minimum(sizes, 1)) > tuning.MIN_LOSS
        return (z_scores(values, weights) > tuning.MIN_Z) & matters

    together = dark(group_losses, group_weights, sizes @ members)
    return together[:, groups] | dark(losses, weights, sizes), -z_scores(losses, weights)
