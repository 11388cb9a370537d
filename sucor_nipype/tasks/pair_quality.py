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
from .pair_measures import detail_measures, field_measures, pair_measures, tightest_jacobian


@dataclass(frozen=True)
class Assessment:
    """Images on the field's grid. ``before`` and ``after`` are the pair that says most."""

    corrected: Array
    mask: Array
    support: Array
    before: list[Array]
    after: list[Array]
    record: Record


def assess(solution: Solution, options: Options) -> Assessment:
    fit, field, volumes = solution.fit, solution.field, solution.averages
    shape, cubic = field.data.shape, options.interpolation == "cubic"
    corrected = each(
        lambda pair: unwarp_onto(field, *pair, cubic), zip(volumes, fit.motions, strict=True)
    )
    (first, first_covered), (second, second_covered) = (corrected[index] for index in fit.pair)
    mean, tightest = together(
        partial(gain_matched_mean, corrected), partial(tightest_jacobian, solution)
    )

    def balance_and_support() -> tuple[Balance, Array]:
        pair = [Image(np.multiply(*corrected[index]), field.affine) for index in fit.pair]
        balance = Balance(pair, fit.size)
        support = balance.support(balance.shrunk(Image(tightest, field.affine)).data)
        return balance, (support.grown(shape) + 0.5).astype(np.uint8)

    def uncorrected() -> tuple[list[Array], Balance]:
        before = [volumes[index].on_grid(field.affine, shape) for index in fit.pair]
        return before, Balance([Image(data, field.affine) for data in before], fit.size)

    (balance, support), mask, (before, unaligned) = together(
        balance_and_support, partial(brain_mask, Image(mean, field.affine), fit.size), uncorrected
    )
    shared = mask & (first_covered > 0.5) & (second_covered > 0.5)
    shared = shared if shared.any() else mask
    share = balance.shrunk(Image(shared.astype(np.float32), field.affine)).data
    inside, imbalance = share >= 0.5 * share.max(), balance.imbalance()
    parts = together(
        partial(detail_measures, solution, unaligned, balance, inside),
        partial(pair_measures, before, [first, second], shared),
        partial(field_measures, solution, mask, tightest, support),
    )
    measures = Measures(
        **{name: value for part in parts for name, value in part.items()},
        unconserved_percent=percent(np.abs(imbalance.data[inside]) > LEAST_LOSS),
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
        signal_conserved=fit.dimming < 0.2,
        signal_losses=signal_losses(imbalance, inside, names, fit.size),
        warnings=solution.warnings,
    )
    return Assessment(mean, mask, support, before, [first, second], judged(record))


def gain_matched_mean(corrected: list[tuple[Array, Array]]) -> Array:
    """Bring each image, in place, to the first one's gain, and give their mean."""
    first = corrected[0][0]
    total, count = first.copy(order="K"), np.ones_like(first)
    for data, covered in corrected[1:]:
        share = data * covered
        gain = np.float32((first * covered).sum() / max(share.sum(), 1e-30))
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
