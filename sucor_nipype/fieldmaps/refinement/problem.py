"""The scans made ready for a fit: cropped to the object, on one scale, and linked in pairs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ...core.pairs import are_opposed, linked_pairs
from ...core.parallel import each
from ...core.space.grid import WorkingGrid
from ...core.space.types import Array, GriddedEpi
from ...core.tissue.missing_data import shared_gain
from ...core.tissue.statistics import noise_floor, tissue_level, tissue_threshold
from . import tuning

Box = tuple[slice, ...]


class Problem:
    """What every level of a fit shares. Lengths are in mm from the centre of the whole grid."""

    def __init__(
        self, scans: Sequence[GriddedEpi], grid: WorkingGrid, size: float, tissue: Array
    ) -> None:
        zooms = grid.zooms
        self.zooms, self.magnet, self.size = zooms, grid.magnet, size
        self.pe_axes = sorted({scan.axis for scan in scans})
        box = object_box(tissue, size / zooms, self.pe_axes)
        self.whole = [
            (np.arange(count) - (count - 1) / 2) * zoom
            for count, zoom in zip(tissue.shape, zooms, strict=True)
        ]
        self.centres = [line[part] for line, part in zip(self.whole, box, strict=True)]
        prepared = each(partial(normalised, box=box), scans)
        self.scans, self.noise = [scan for scan, _ in prepared], max(n for _, n in prepared)
        for scan in self.scans[1:]:
            np.multiply(scan.data, shared_gain(self.scans[0], scan), out=scan.data)
        # How much the log of the scans' ratio varied, before their bias fields were divided out.
        self.unequal_bias = 0.0
        self.threshold = tissue_threshold(self.scans[0].data)

        shifts = [scan.shift * zooms for scan in scans]
        self.pairs = linked_pairs(shifts)
        opposed = [are_opposed(shifts[first], shifts[second]) for first, second in self.pairs]
        self.has_opposed = any(opposed)
        # Beside opposed pairs, the other links serve mainly to place their scans.
        self.shares = [tuning.CROSSED_SHARE if self.has_opposed and not o else 1 for o in opposed]
        lengths = np.linalg.norm(shifts, axis=1)
        self.has_undistorted = bool(lengths.min() < tuning.UNDISTORTED_SHARE * lengths.max())
        first, second = self.pairs[0]
        self.mm_per_hz = float(np.linalg.norm(shifts[first] - shifts[second])) / 2
        # A shift of one scan this way cannot be told from a constant field, so it is held at 0.
        self.anchor = next(second for first, second in self.pairs if first == 0)
        gap = shifts[self.anchor] - shifts[0]
        self.gauge = gap / np.linalg.norm(gap)


def object_box(tissue: Array, voxels_across: Array, pe_axes: Sequence[int]) -> Box:
    box = []
    for axis in range(3):
        profile = tissue.sum(axis=tuple({0, 1, 2} - {axis}))
        filled = np.flatnonzero(profile >= 0.02 * profile.max())
        share = tuning.PE_MARGIN if axis in pe_axes else tuning.MARGIN
        margin = int(np.ceil(share * voxels_across[axis]))
        box.append(slice(max(filled[0] - margin, 0), filled[-1] + margin + 1))
    return tuple(box)


def normalised(scan: GriddedEpi, box: Box) -> tuple[GriddedEpi, float]:
    """In units of its tissue, less the noise floor, which no field moves; and that floor."""
    level = tissue_level(scan.data)
    floor = noise_floor(scan.data) / level
    power = scan.data[box] / np.float32(level)
    np.square(power, out=power)
    power -= np.float32(floor**2)
    data = np.sqrt(np.clip(power, 0, np.inf, out=power), out=power)
    covered = None if scan.coverage is None else scan.coverage[box].copy()
    return replace(scan, data=data, coverage=covered), floor
