"""From opposed volumes to a field: by optimal transport alone, or refined."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ...core.pairs import linked_pairs
from ...core.parallel import by_slabs, each, together
from ...core.space.columns import limit_slope
from ...core.space.grid import WorkingGrid
from ...core.space.image import EpiImage
from ...core.space.types import Array, GriddedEpi
from ...core.tissue.missing_data import filled
from ...core.tissue.statistics import object_size, tissue_level, tissue_threshold
from ..refinement import Problem, coarse_fit, extrapolate_into_dropout, refined_fit
from ..solution import FieldFit
from .optimal_transport import transport_field, transportable_pairs

MIN_JACOBIAN = 0.03


def fit_field(volumes: Sequence[EpiImage], method: str, noise: str) -> FieldFit:
    """Estimate the field from non-negative volumes, at least two of which reveal it.

    Parameters
    ----------
    volumes
        One for each encoding, on any grids.
    method, noise
        ``"refined"`` or ``"ot"``; ``"field"`` or ``"background"``.

    Returns
    -------
    FieldFit
        In Hz, with the sign of `Encoding.voxels_per_hz`.

    References
    ----------
    Chang H, Fitzpatrick JM (1992). A technique for accurate magnetic resonance imaging in the
    presence of field inhomogeneities. IEEE Trans Med Imaging 11, 319-329.
    """
    grid = WorkingGrid(volumes)
    scans = each(grid.take, volumes)
    pairs = linked_pairs([scan.shift * grid.zooms for scan in scans])
    partners = {a: b for pair in pairs[::-1] for a, b in (pair, pair[::-1])}
    scans, pair = each(lambda n: filled(scans[n], scans[partners[n]]), range(len(scans))), pairs[0]
    first, second = (scans[index].data for index in pair)
    both = first / np.float32(tissue_level(first)) + second / np.float32(tissue_level(second))
    tissue = both > tissue_threshold(both)
    size = object_size(tissue, grid.zooms)
    del both

    def start(reduced: Sequence[GriddedEpi], zooms: Array) -> Array:
        if not transportable_pairs(reduced, zooms):
            return np.zeros_like(reduced[0].data)
        return transport_field(reduced, zooms, size, noise).field

    problem = Problem(scans, grid, size, tissue)
    if method == "ot":
        smoothed, (coarse, uncertainty) = together(
            partial(transport_field, scans, grid.zooms, size, noise),
            partial(coarse_fit, problem, start),
        )
        field, smoothing, converged = smoothed.field, smoothed.strength, True
        fit = coarse
        motions = [np.eye(4) for _ in scans]
    else:
        coarse, uncertainty = coarse_fit(problem, start)
        fit = refined_fit(problem, coarse)
        field, smoothing, converged = fit.on_grid(problem.whole), fit.scale, fit.converged
        motions = [grid.in_world(motion) for motion in fit.motions]
    return FieldFit(
        field=grid.restore(unfolded(field, scans)),
        motions=motions,
        pair=pair,
        size=size,
        smoothing=smoothing,
        converged=converged,
        coarse=grid.restore(extrapolate_into_dropout(coarse).on_grid(problem.whole)),
        uncertainty=grid.restore(replace(coarse, field=uncertainty).on_grid(problem.whole)),
        attenuation=fit.attenuation,
    )


def unfolded(field: Array, scans: Sequence[GriddedEpi]) -> Array:
    """Flatten the field where any scan's Jacobian would not be positive."""
    axes = sorted({scan.axis for scan in scans if scan.voxels_per_hz})
    # Flattening along one axis can steepen another a little, so several axes take several rounds.
    for axis in axes * (1 if len(axes) == 1 else 8):
        rates = [scan.voxels_per_hz for scan in scans if scan.axis == axis]
        lowest, highest = (
            -(1 - MIN_JACOBIAN) / rate for rate in (max(*rates, 1e-4), min(*rates, -1e-4))
        )
        flatten = partial(limit_slope, lowest=lowest, highest=highest)
        field = by_slabs(flatten, field.swapaxes(axis, 2)).swapaxes(axis, 2)
    return field
