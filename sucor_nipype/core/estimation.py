"""From distorted volumes to a field, by either method."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from .space.columns import limit_slope
from .space.grid import WorkingGrid, pe_direction
from .parallel import each, slabs, together
from .refine import refine
from .ot.bending import Smoothed, field_noise, fill_air, propagated_noise, smooth_to_discrepancy
from .tissue.levels import background_noise, object_size, tissue_level, tissue_threshold
from .ot.transport import transport
from .space.types import Array, GridScan, Volume

# Two scans are opposed when their PE directions are within 25 degrees of antiparallel.
OPPOSED_COSINE = -0.9
LEAST_JACOBIAN = 0.03


@dataclass(frozen=True)
class FieldFit:
    """A field in Hz on the first volume's grid, with the head where it is in that volume.

    ``motions`` take world points of that head to where they are in each volume. ``smoothing`` is
    λ in mm⁴ for ``ot``, and for ``refined`` the relative mismatch that weighs the prior.
    """

    field: Array
    motions: list[Array]
    size: float
    smoothing: float
    converged: bool
    imbalance: Array | None = None


def opposed_pairs(directions: Sequence[Array]) -> list[tuple[int, int]]:
    """The index pairs among unit PE vectors that have opposite polarity."""
    pairs = combinations(range(len(directions)), 2)
    return [(a, b) for a, b in pairs if directions[a] @ directions[b] < OPPOSED_COSINE]


def fit_field(volumes: Sequence[Volume], method: str, noise: str) -> FieldFit:
    """Estimate the field from non-negative volumes, at least two of them opposed."""
    directions = [pe_direction(volume) for volume in volumes]
    grid = WorkingGrid(volumes[0], directions)
    scans = each(grid.take, volumes)
    pairs = [(a, b) for a, b in opposed_pairs(directions) if scans[a].axis == scans[b].axis]
    first, second = (scans[index].data for index in (pairs[0] if pairs else (0, 1)))
    both = first / np.float32(tissue_level(first)) + second / np.float32(tissue_level(second))
    tissue = both > tissue_threshold(both)
    size = object_size(tissue, grid.zooms)
    if not pairs and scans[0].axis == scans[1].axis:
        pairs = [(0, 1)]

    def by_transport(scans: Sequence[GridScan], zooms: Array) -> Smoothed:
        fits = [transport_field(scans[a], scans[b], zooms, size, noise) for a, b in pairs]
        field = sum((fit.field for fit in fits[1:]), fits[0].field) / np.float32(len(fits))
        return Smoothed(field, float(np.mean([fit.strength for fit in fits])))

    if method == "ot":
        smoothed = by_transport(scans, grid.zooms)
        fit = FieldFit(smoothed.field, [np.eye(4) for _ in scans], size, smoothed.strength, True)
    else:
        result = refine(
            scans, grid.zooms, size, tissue, lambda *level: by_transport(*level).field if pairs else 0 * level[0][0].data
        )
        motions = [grid.in_world(motion) for motion in result.motions]
        fit = FieldFit(result.field, motions, size, result.spread, result.converged, grid.restore(result.imbalance))
    return replace(fit, field=grid.restore(unfolded(fit.field, scans)))


def transport_field(
    first: GridScan, second: GridScan, zooms: Array, size: float, noise: str
) -> Smoothed:
    """The paper's method, for one opposed pair."""
    pos, neg = sorted((first, second), key=lambda scan: -scan.voxels_per_hz)
    axis = pos.axis
    shared = [scan.coverage for scan in (pos, neg) if scan.coverage is not None]

    def columns(scan: GridScan) -> Array:
        data = scan.data / np.float32(tissue_level(scan.data))
        for covered in shared:
            data *= covered
        return np.ascontiguousarray(data.swapaxes(axis, 2))

    pair = each(columns, (pos, neg))
    zooms = zooms[[{axis: 2, 2: axis}.get(index, index) for index in range(3)]]
    raw = transport(pair[0], pair[1], pos.voxels_per_hz, neg.voxels_per_hz)
    tissue = raw.signal >= min(tissue_threshold(raw.signal), raw.signal.max())

    def noise_in_hertz() -> float:
        if noise == "field":
            return field_noise(raw, tissue)
        sigma = float(np.mean([background_noise(image) for image in pair]))
        return propagated_noise(raw, tissue, sigma, pos.voxels_per_hz - neg.voxels_per_hz)

    filled, hertz = together(lambda: fill_air(raw.field, tissue, zooms, size), noise_in_hertz)
    smoothed = smooth_to_discrepancy(filled, tissue, zooms, hertz)
    return replace(smoothed, field=smoothed.field.swapaxes(axis, 2))


def unfolded(field: Array, scans: Sequence[GridScan]) -> Array:
    """Flatten the field where any scan's Jacobian would not be positive."""
    axes = sorted({scan.axis for scan in scans})
    # Flattening along one axis can steepen another a little, so several axes take several rounds.
    for axis in axes * (1 if len(axes) == 1 else 8):
        rates = [scan.voxels_per_hz for scan in scans if scan.axis == axis]
        lowest, highest = (
            -(1 - LEAST_JACOBIAN) / rate for rate in (max(*rates, 1e-4), min(*rates, -1e-4))
        )
        columns = field.swapaxes(axis, 2)
        limited = each(
            lambda slab, c=columns, lo=lowest, hi=highest: limit_slope(c[slab], lo, hi),  # type: ignore[misc]
            slabs(columns.shape),
        )
        field = np.concatenate(limited).swapaxes(axis, 2)
    return field
