"""Slices that are unlike the rest of their volume.

Most have lost signal, as they do when the head moves during the diffusion encoding. Some are too
bright, or are striped by a spike in k-space.
"""

from __future__ import annotations

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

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


def median_of(values: Array, wanted: Array, axis: int) -> Array:
    """Of the wanted values along an axis, which is kept; 0 where there are none."""
    counts = wanted.sum(axis=axis, keepdims=True)
    ordered = np.sort(np.where(wanted, values, np.inf), axis=axis)
    middle = sum(
        np.take_along_axis(ordered, place, axis) for place in (counts // 2, (counts - 1) // 2)
    )
    return np.where(counts, middle / 2, 0)


def z_scores(values: Array, weights: Array, sound: Array, torn: Array) -> Array:
    """Of (volumes, slices) values, by the largest robust scale: the slice's, the volume's or
    all. A ``torn`` volume has none of its own, since motion may have dimmed most of its slices."""
    scaled = values * np.sqrt(weights / (weights.max() + 1e-20))
    sizes, seen = (
        np.abs(scaled),
        sound & (weights > tuning.MIN_SLICE * weights.max(axis=1)[:, None]),
    )
    scale = np.maximum(
        median_of(sizes, seen, 1) * ~torn[:, None], np.median(sizes[seen]) if seen.any() else 0
    )
    # A few volumes cannot give a slice a scale of its own.
    if len(values) >= tuning.MIN_DIRECTIONS:
        scale = np.maximum(scale, median_of(sizes, sound, 0))
    return np.asarray(scaled / (MAD_TO_SIGMA * scale + 1e-6))


def plain_dropouts(sums: Array, weighted: Array) -> Array:
    """The slices that are far darker than in other volumes, from one run's (volumes, slices) sums.

    This needs no prediction, which many dropouts would spoil, and so it starts the search. Since
    dropouts only darken, what is usual is taken from the upper quartile.
    """
    logs = np.log(np.maximum(sums, 1e-3 * sums.max(axis=1, keepdims=True)) + 1e-30)
    profile = sums.mean(axis=0)
    full = profile >= tuning.FULL_SLICE * profile.max()

    def against(volumes: Array) -> Array:
        usual = logs[volumes].max(axis=0)
        for _ in range(2):
            levelled = logs - np.percentile((logs - usual)[:, full], 75, axis=1, keepdims=True)
            usual = np.percentile(levelled[volumes], 75, axis=0)
        return np.asarray(levelled - usual)

    dips = np.zeros_like(logs)
    for kind in (kind for kind in (weighted, ~weighted) if kind.any()):
        if kind.sum() > 1 or kind.all():
            dips[kind] = against(kind)[kind]
        else:
            # The other contrast differs too, but smoothly. A closing bridges the narrow dips.
            (ratios,) = against(~kind)[kind]
            windows = sliding_window_view(np.pad(ratios, 2, "edge"), 3).max(axis=1)
            dips[kind] = ratios - sliding_window_view(windows, 3).min(axis=1)
    return np.asarray((dips < np.log(1 - tuning.PLAIN_LOSS)) & full)


def find_outliers(
    losses: Array, weights: Array, squares: Array, known: Array, groups: Array, torn: Array
) -> tuple[Array, Array, Array]:
    """Judge slices singly, and with those that were excited at the same time.

    Parameters
    ----------
    losses, weights, squares : (volumes, slices) arrays
        From `slice_losses`.
    known : (volumes, slices) array
        The outliers that were kept from the predictions.
    groups : (slices,) array
        Each slice's multiband group, from 0.
    torn : (volumes,) array
        Whether the head moved during each.

    Returns
    -------
    outliers, deviations, squared_deviations : (volumes, slices) arrays
        The last two are in standard deviations. A dark slice's deviation is negative.

    References
    ----------
    Andersson JLR, Graham MS, Zsoldos E, Sotiropoulos SN (2016). Incorporating outlier detection and
    replacement into a non-parametric framework for movement and distortion correction of diffusion
    MR images. NeuroImage 141, 556-572.
    """
    sizes = weights.mean(axis=0) / (tuning.MIN_SLICE * weights.mean(axis=0).max() + 1e-20)
    sound = ~known & (sizes >= min(1, sizes.max()))
    sizes[[0, -1]] = tuning.END_SLICE * np.minimum(sizes[[0, -1]], 1)
    # A volume's own level is no fault of its slices.
    # Motion only darkens, so a torn volume's is that of its brighter half.
    bright = sound & (~torn[:, None] | (losses <= median_of(losses, sound, 1)))
    losses = 1 - (1 - losses) / np.maximum(1 - median_of(losses, bright, 1), 0.05)
    members = groups[:, None] == np.arange(groups.max() + 1)
    group_weights = weights @ members
    group_losses = (losses * weights) @ members / (group_weights + 1e-20)
    # Of two volumes, the brighter is taken to be right.
    is_outvoted = len(losses) > 2

    def strength(values: Array, weights: Array, sizes: Array, known: Array) -> Array:
        share = values * np.square(np.minimum(sizes, 1))
        matters = (share > tuning.MIN_LOSS) | ((-share > tuning.MIN_EXCESS) & is_outvoted)
        return np.abs(z_scores(values, weights, ~known, torn)) * matters / tuning.MIN_Z

    together = strength(group_losses, group_weights, sizes @ members, known @ members)
    strengths = np.maximum(together[:, groups], strength(losses, weights, sizes, known))
    usual = median_of(squares, sound, 1) + 1e-12
    by_slice = median_of(squares / usual, ~known, 0)
    squared = z_scores(squares - usual * by_slice, weights, ~known, torn)
    usual = usual * np.maximum(by_slice, 1)
    excess = (squares - usual) * np.square(np.minimum(sizes, 1))
    striped = excess / np.maximum(tuning.MIN_STRIPES * usual, tuning.MIN_EXCESS**2) * is_outvoted
    # Interpolation spreads a dropout's residual to the slices beside it.
    beside = np.pad(strengths > 1, [(0, 0), (1, 1)])
    striped *= ~(beside[:, 2:] | beside[:, :-2])
    strengths = np.maximum(strengths, np.sqrt(striped.clip(0)))
    # An outlier spoils the others' predictions of that slice, so the worst are taken first.
    worst = tuning.WORST_FIRST * (strengths * ~known).max(axis=0)
    outliers = (strengths > 1) & (known | (strengths >= worst))
    return outliers, -z_scores(losses, weights, ~known, torn), squared
