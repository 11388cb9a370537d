"""QC of a PEPOLAR estimate, by how well the corrected scans agree."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np

from ..core.parallel import each, together
from ..core.space.image import Image
from ..core.space.types import Array
from ..core.tissue.masking import brain_mask
from ..core.tissue.statistics import percent
from ..fieldmaps.solution import Solution
from ..io.record import Measures
from ..options import Options
from ..transforms.resampling import unwarp_onto
from .assessment import Assessment, plain_record
from .comparison import PairComparison
from .flags import judged, pair_flags
from .metrics import (
    MIN_LOSS,
    detail_measures,
    field_measures,
    min_jacobian,
    pair_measures,
    predicted_error,
    signal_losses,
)

MAX_UNMEASURED_PERCENT = 1.0


def assess_pair(solution: Solution, options: Options) -> Assessment:
    fit, field, volumes = solution.fit, solution.field, solution.averages
    shape, cubic = field.data.shape, options.interpolation == "cubic"
    corrected = each(
        lambda pair: unwarp_onto(field, *pair, cubic), zip(volumes, fit.motions, strict=True)
    )
    after, covered = zip(*(corrected[index] for index in fit.pair), strict=True)
    measured = Image(covered[0] * covered[1], field.affine)
    mean, jacobian_min = together(
        partial(gain_matched_mean, corrected), partial(min_jacobian, solution)
    )
    pair_qc, mask, (before, unaligned) = together(
        partial(PairComparison, after, measured, fit.size),
        partial(brain_mask, Image(mean, field.affine), fit.size),
        partial(uncorrected, solution),
    )
    shared = mask & (measured.data > 0.5)
    shared = shared if shared.any() else mask
    brain, inside = (share >= 0.5 * share.max() for share in map(pair_qc.shrunk, (mask, shared)))
    support, imbalance = pair_qc.support(pair_qc.shrunk(jacobian_min)), pair_qc.imbalance()
    error_model, usual = predicted_error(solution, options.method, pair_qc, support.data, brain)
    misplaced = Image(100 * error_model.misplaced, pair_qc.affine)
    maps = [(image.grown(shape) + 0.5).astype(np.uint8) for image in (support, misplaced)]
    parts = together(
        partial(detail_measures, solution, unaligned, pair_qc, inside),
        partial(pair_measures, before, after, shared),
        partial(field_measures, solution, shared, jacobian_min, maps[0]),
    )
    unmeasured = percent(pair_qc.measured[brain] < 0.25)
    measures = Measures(
        **{name: value for part in parts for name, value in part.items()},
        unconserved_percent=percent(np.abs(imbalance.data[inside]) > MIN_LOSS),
        misplaced_percent=float(misplaced.data[brain].mean()),
        foreseen_share_left=float(error_model.mean[brain].mean()) / max(usual, 1e-6),
        unmeasured_percent=unmeasured,
    )
    gap = (
        f"In {unmeasured:.0f} % of the brain one scan holds no measurement: it is blank, clipped "
        "or outside its field of view. The field there is only carried over from nearby."
    )
    names = [solution.names[index] for index in fit.pair]
    record = plain_record(solution, options, measures).replace(
        signal_conserved=fit.conserves_signal,
        signal_losses=signal_losses(imbalance, inside, names, fit.size),
        warnings=[*solution.warnings, gap]
        if unmeasured > MAX_UNMEASURED_PERCENT
        else solution.warnings,
    )
    return Assessment(
        mean,
        mask,
        maps[0],
        maps[1] * mask,
        before,
        [*after],
        level_matched_mean(before, mask),
        judged(record, pair_flags(record)),
    )


def uncorrected(solution: Solution) -> tuple[list[Array], PairComparison]:
    """The pair on the field's grid, as the headers place it."""
    affine, shape = solution.field.affine, solution.fit.field.shape
    pair = [solution.averages[index] for index in solution.fit.pair]
    before = [volume.on_grid(affine, shape) for volume in pair]
    first, second = (volume.measured_on(affine, shape) for volume in pair)
    return before, PairComparison(before, Image(first * second, affine), solution.fit.size)


def level_matched_mean(scans: Sequence[Array], mask: Array) -> Array:
    """The mean of the distorted scans, each at the brightness of the first."""
    levels = [max(float(scan[mask].mean()), 1e-30) for scan in scans]
    scaled = [scan * (levels[0] / level) for scan, level in zip(scans, levels, strict=True)]
    return np.asarray(np.mean(scaled, axis=0), np.float32)


def gain_matched_mean(corrected: list[tuple[Array, Array]]) -> Array:
    """Bring each image, in place, to the first one's gain, and average what they measured."""
    first, weight = corrected[0][0], corrected[0][1] + np.float32(1e-4)
    total, count = first * weight, weight
    for data, covered in corrected[1:]:
        share = data * covered
        gain = np.float32(
            (first * covered * corrected[0][1]).sum() / max((share * corrected[0][1]).sum(), 1e-30)
        )
        data *= gain
        share *= gain
        total += share
        count += covered
    total /= count
    return total
