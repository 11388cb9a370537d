"""QC of a field from a gradient-echo map, by its signal and its noise."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..core.space.columns import steepness
from ..core.space.separable import blur
from ..core.tissue.masking import brain_mask
from ..core.tissue.statistics import percent
from ..fieldmaps.solution import PhaseFit, Solution
from ..io.record import Flag, Measures, Record
from ..options import Options
from .assessment import Assessment, plain_record
from .error_model import phase_error
from .flags import MAX_SHARE_LEFT, judged

# The weight of a voxel at half of tissue's brightness, which has a support of 50.
HALF_SUPPORT_WEIGHT = 0.25


def assess_phase(solution: Solution, phase: PhaseFit, options: Options) -> Assessment:
    field, (magnitude,), size = solution.field, solution.averages, solution.fit.size
    mask, sigmas = brain_mask(magnitude, size), size / 60 / field.zooms
    weight = blur(phase.weight, sigmas / 2).clip(0)
    support = (100 * np.sqrt(weight / HALF_SUPPORT_WEIGHT) / 2).clip(0, 100)
    shift = field.data * np.float32(phase.mm_per_hz)
    slopes = blur(steepness(shift, field.zooms), sigmas)
    error = phase_error(slopes * size, support, phase.noise_hz * phase.mm_per_hz)
    cycles = (phase.measured - field.data) / np.float32(phase.hz_per_cycle)
    misplaced = 100 * error.misplaced * mask
    measures = Measures(
        largest_shift_mm=float(np.abs(shift[mask]).max()),
        field_spread_hz=float(field.data[mask].std()),
        poor_support_percent=percent(support[mask] < 50),
        object_size_mm=size,
        misplaced_percent=float(misplaced[mask].mean()),
        foreseen_share_left=float(error.mean[mask].mean() / (np.abs(shift[mask]).mean() + 1e-6)),
        phase_noise_hz=phase.noise_hz,
        wrapped_percent=percent(np.rint(cycles[mask]) != 0),
    )
    record = plain_record(solution, options, measures)
    residual = (cycles - np.rint(cycles)) * np.float32(phase.hz_per_cycle)
    return Assessment(
        magnitude.data,
        mask,
        (support + 0.5).astype(np.uint8),
        (misplaced + 0.5).astype(np.uint8),
        before=[magnitude.data, phase.measured],
        after=[magnitude.data, residual],
        uncorrected=magnitude.data,
        record=judged(record, phase_flags(record)),
    )


def phase_flags(record: Record) -> Iterator[Flag]:
    if (left := record.measures.foreseen_share_left or 0) > MAX_SHARE_LEFT["refined"]:
        yield Flag(
            "field_uncertain",
            f"The map is so noisy or so dark that about {min(left, 1):.0%} of the distortion is "
            "thought to be left. Look at it.",
        )
