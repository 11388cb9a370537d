"""The paper's steps, joined."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import combinations

import numpy as np

from ....core.pairs import are_opposed, reveal_field
from ....core.parallel import each, slabs, together
from ....core.space.types import Array, GriddedEpi
from ....core.tissue.statistics import background_noise, tissue_level, tissue_threshold
from .bending import Smoothed, fill_air, smooth_to_discrepancy
from .noise import field_noise, propagated_noise
from .transport import Transport, transport

# In units of tissue. No voxel of a column as faint as this could count as tissue.
EMPTY = 0.25


def transportable_pairs(
    scans: Sequence[GriddedEpi], zooms: Array
) -> list[tuple[GriddedEpi, GriddedEpi]]:
    """The opposed pairs or, without any, those that are distorted unequally along one axis."""
    pairs = [(a, b) for a, b in combinations(scans, 2) if a.axis == b.axis]
    opposed = [(a, b) for a, b in pairs if are_opposed(a.shift * zooms, b.shift * zooms)]
    return opposed or [(a, b) for a, b in pairs if reveal_field(a.shift * zooms, b.shift * zooms)]


def transport_field(scans: Sequence[GriddedEpi], zooms: Array, size: float, noise: str) -> Smoothed:
    """The field by optimal transport along each column, averaged over the opposed pairs.

    Parameters
    ----------
    scans
        On one grid, whose voxels measure ``zooms`` mm.
    size
        The object's diameter in mm.
    noise
        Where the discrepancy principle measures it: ``"field"`` or ``"background"``.

    Returns
    -------
    Smoothed
        The field in Hz, and the λ of its filter.

    References
    ----------
    Peyré G, Cuturi M (2019). Computational optimal transport, section 2.6. Found Trends Mach
    Learn 11, 355-607.
    """
    fits = [pair_field(*pair, zooms, size, noise) for pair in transportable_pairs(scans, zooms)]
    field = sum((fit.field for fit in fits[1:]), fits[0].field) / np.float32(len(fits))
    return Smoothed(field, float(np.mean([fit.strength for fit in fits])))


def pair_field(
    first: GriddedEpi, second: GriddedEpi, zooms: Array, size: float, noise: str
) -> Smoothed:
    pos, neg = sorted((first, second), key=lambda scan: -scan.voxels_per_hz)
    axis = pos.axis
    shared = [scan.coverage for scan in (pos, neg) if scan.coverage is not None]

    def columns(scan: GriddedEpi) -> Array:
        data = scan.data / np.float32(tissue_level(scan.data))
        return np.ascontiguousarray(data.swapaxes(axis, 2))

    pair = each(columns, (pos, neg))
    zooms = zooms[[{axis: 2, 2: axis}.get(index, index) for index in range(3)]]
    raw = transport_in_object(pair[0], pair[1], pos.voxels_per_hz, neg.voxels_per_hz)
    threshold, signal = tissue_threshold(raw.signal), raw.signal
    for covered in shared:
        signal = signal * covered.swapaxes(axis, 2)
    tissue = signal >= min(threshold, signal.max())

    def noise_in_hertz() -> float:
        if noise == "field":
            return field_noise(raw, tissue)
        sigma = float(np.mean([background_noise(image) for image in pair]))
        return propagated_noise(raw, tissue, sigma, pos.voxels_per_hz - neg.voxels_per_hz)

    filled, hertz = together(partial(fill_air, raw.field, tissue, zooms, size), noise_in_hertz)
    smoothed = smooth_to_discrepancy(filled, tissue, zooms, hertz)
    return replace(smoothed, field=smoothed.field.swapaxes(axis, 2))


def transport_in_object(pos: Array, neg: Array, pos_rate: float, neg_rate: float) -> Transport:
    """`transport` slab by slab, for the columns that hold more than air."""
    whole = Transport(np.zeros_like(pos), np.empty_like(pos))

    def solve(slab: slice) -> None:
        whole.signal[slab] = (pos[slab] + neg[slab]) / 2
        if (filled := whole.signal[slab].max(axis=-1) > EMPTY).any():
            part = transport(pos[slab][filled], neg[slab][filled], pos_rate, neg_rate)
            whole.field[slab][filled], whole.signal[slab][filled] = part.field, part.signal

    each(solve, slabs(pos.shape))
    return whole
