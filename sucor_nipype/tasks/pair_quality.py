"""The corrected images of an estimate, and its record."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from ..core.parallel import each, together
from ..core.space.image import Image
from ..core.space.types import Array
from ..core.tissue.balance import Balance
from ..core.tissue.masking import brain_mask
from ..core.unwarp.resampling import unwarp_onto
from ..io.record import Measures, Record, ScanRecord
from ..io.sidecars import shim_setting
from ..options import Options
from ..qc.flags import judged
from ..qc.measures import (
    LEAST_LOSS,
    motion_parameters,
    percent,
    signal_losses,
)
from .estimation import Solution
from .pair_measures import (
    detail_measures,
    field_measures,
    foreseen_error,
    pair_measures,
    tightest_jacobian,
)

MOST_UNMEASURED_PERCENT = 1.0


@dataclass(frozen=True)
class Assessment:
    """Images on the field's grid. ``before`` and ``after`` are the pair that says most.

    ``misplaced`` is the chance, in percent, that a voxel of the brain is left over 2 mm off.
    """

    corrected: Array
    mask: Array
    support: Array
    misplaced: Array
    before: list[Array]
    after: list[Array]
    record: Record

    @property
    def images(self) -> list[Array]:
        return [self.corrected, self.mask.astype(np.uint8), self.support, self.misplaced]


def assess(solution: Solution, options: Options) -> Assessment:
    fit, field, volumes = solution.fit, solution.field, solution.averages
    shape, cubic = field.data.shape, options.interpolation == "cubic"
    corrected = each(
        lambda pair: unwarp_onto(field, *pair, cubic), zip(volumes, fit.motions, strict=True)
    )
    after, covered = zip(*(corrected[index] for index in fit.pair), strict=True)
    measured = Image(covered[0] * covered[1], field.affine)
    mean, tightest = together(
        partial(gain_matched_mean, corrected), partial(tightest_jacobian, solution)
    )
    balance, mask, (before, unaligned) = together(
        partial(Balance, after, measured, fit.size),
        partial(brain_mask, Image(mean, field.affine), fit.size),
        partial(uncorrected, solution),
    )
    shared = mask & (measured.data > 0.5)
    shared = shared if shared.any() else mask
    brain, inside = (share >= 0.5 * share.max() for share in map(balance.shrunk, (mask, shared)))
    support, imbalance = balance.support(balance.shrunk(tightest)), balance.imbalance()
    foresight, usual = foreseen_error(solution, options.method, balance, support.data, brain)
    misplaced = Image(100 * foresight.misplaced, balance.affine)
    maps = [(image.grown(shape) + 0.5).astype(np.uint8) for image in (support, misplaced)]
    parts = together(
        partial(detail_measures, solution, unaligned, balance, inside),
        partial(pair_measures, before, after, shared),
        partial(field_measures, solution, shared, tightest, maps[0]),
    )
    unmeasured = percent(balance.measured[brain] < 0.25)
    measures = Measures(
        **{name: value for part in parts for name, value in part.items()},
        unconserved_percent=percent(np.abs(imbalance.data[inside]) > LEAST_LOSS),
        misplaced_percent=float(misplaced.data[brain].mean()),
        foreseen_share_left=float(foresight.mean[brain].mean()) / max(usual, 1e-6),
        unmeasured_percent=unmeasured,
    )
    gap = (
        f"In {unmeasured:.0f} % of the brain one scan holds no measurement: it is blank, clipped "
        "or outside its field of view. The field there is only carried over from nearby."
    )
    names = [solution.names[index] for index in fit.pair]
    record = Record(
        method=options.method,
        noise=options.noise,
        smoothing=fit.smoothing,
        converged=fit.converged,
        nominal_scale=any(scan.nominal for scan in solution.scans),
        scans=[scan_record(solution, number) for number in range(len(solution.scans))],
        measures=measures,
        signal_conserved=fit.conserves_signal,
        signal_losses=signal_losses(imbalance, inside, names, fit.size),
        warnings=solution.warnings + [gap] * (unmeasured > MOST_UNMEASURED_PERCENT),
    )
    return Assessment(mean, mask, maps[0], maps[1] * mask, before, [*after], judged(record))


def uncorrected(solution: Solution) -> tuple[list[Array], Balance]:
    """The pair on the field's grid, as the headers place it."""
    affine, shape = solution.field.affine, solution.fit.field.shape
    pair = [solution.averages[index] for index in solution.fit.pair]
    before = [volume.on_grid(affine, shape) for volume in pair]
    first, second = (volume.measured_on(affine, shape) for volume in pair)
    return before, Balance(before, Image(first * second, affine), solution.fit.size)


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


def scan_record(solution: Solution, number: int) -> ScanRecord:
    scan, members = solution.scans[number], [m for m in solution.members if m.scan == number]
    rotation, translation = motion_parameters(
        members[0].motion, solution.field.affine, solution.fit.field.shape
    )
    return ScanRecord(
        name=scan.name,
        phase_encoding_direction=scan.encoding.code,
        total_readout_time=scan.encoding.readout_time,
        readout_time_source=scan.readout_source,
        volumes=[member.index for member in members if member.used],
        volumes_left_out=[member.index for member in members if not member.used],
        rotation_degrees=rotation.tolist(),
        translation_mm=translation.tolist(),
        shim_setting=shim_setting(scan.metadata),
        doubt=solution.doubts[number],
    )
