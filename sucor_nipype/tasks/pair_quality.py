"""The corrected images of an estimate, and its record."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..core.parallel import each, together
from ..core.space.columns import slope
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
    FLATTENED_JACOBIAN,
    LEAST_LOSS,
    centre_of,
    motion_parameters,
    pair_agreement,
    percent,
    share_of,
    signal_losses,
    surface_travel,
    voxel_picker,
)
from .estimation import Solution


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
    mean = gain_matched_mean(corrected)
    (first, first_covered), (second, second_covered) = (corrected[index] for index in fit.pair)
    balance = Balance(
        [Image(np.multiply(*corrected[index]), field.affine) for index in fit.pair], fit.size
    )

    def mask_and_before() -> tuple[Array, list[Array]]:
        before = [volumes[index].on_grid(field.affine, shape) for index in fit.pair]
        return brain_mask(Image(mean, field.affine), fit.size), before

    def jacobian_and_support() -> tuple[Array, Array]:
        tightest = tightest_jacobian(solution)
        support = balance.support(balance.shrunk(Image(tightest, field.affine)).data)
        return tightest, (support.grown(shape) + 0.5).astype(np.uint8)

    (tightest, support), (mask, before) = together(jacobian_and_support, mask_and_before)
    shared = mask & (first_covered > 0.5) & (second_covered > 0.5)
    shared = shared if shared.any() else mask
    in_brain, in_both = voxel_picker(mask), voxel_picker(shared)
    (ncc_before, rmse_before), (ncc_after, rmse_after) = each(
        lambda images: pair_agreement([*map(in_both, images)]), (before, (first, second))
    )
    share = balance.shrunk(Image(shared.astype(np.float32), field.affine)).data
    inside, imbalance = share >= 0.5 * share.max(), balance.imbalance()
    shapes = unmodulated(solution) if fit.exponent else balance
    unaligned = Balance([Image(data, field.affine) for data in before], fit.size)
    hertz, rough, supported = in_brain(field.data), in_brain(fit.rough), in_brain(support)
    centre = centre_of(mask, field.affine)
    motions = [member.motion for member in solution.members if member.used]
    mm_per_hz = max(np.linalg.norm(scan.shift) for scan in solution.scans)
    measures = Measures(
        pair_ncc_before=ncc_before,
        pair_ncc_after=ncc_after,
        pair_rmse_before=rmse_before,
        pair_rmse_after=rmse_after,
        rotation_degrees=max(
            float(np.linalg.norm(motion_parameters(m, field.affine, shape)[0])) for m in motions
        ),
        motion_mm=max(surface_travel(motion, centre, fit.size) for motion in motions),
        largest_shift_mm=float(np.abs(hertz).max() * mm_per_hz),
        field_spread_hz=float(hertz.std()),
        folded_percent=percent(in_brain(tightest) < FLATTENED_JACOBIAN),
        poor_support_percent=percent(supported < 50),
        detail_ncc_before=unaligned.detail_correlation(inside),
        detail_ncc_after=shapes.detail_correlation(inside),
        rough_gap=share_of(hertz - rough, rough),
        axis_mismatch=axis_mismatch(solution, unaligned),
        featureless_percent=percent(shapes.featureless()[inside]),
        unconserved_percent=percent(np.abs(imbalance.data[inside]) > LEAST_LOSS),
        object_size_mm=fit.size,
    )
    names = [solution.names[index] for index in fit.pair]
    record = Record(
        method=options.method,
        noise=options.noise,
        smoothing=solution.fit.smoothing,
        converged=solution.fit.converged,
        nominal_scale=any(scan.nominal for scan in solution.scans),
        scans=[scan_record(solution, number) for number in range(len(solution.scans))],
        measures=measures,
        signal_conserved=not fit.exponent,
        signal_losses=signal_losses(imbalance, inside, names, fit.size),
        warnings=solution.warnings,
    )
    return Assessment(mean, mask, support, before, [first, second], judged(record))


def unmodulated(solution: Solution) -> Balance:
    """Where signal is not conserved, the Jacobian would add detail that neither scan has."""
    fit, field = solution.fit, solution.field

    def unwarped(index: int) -> Image:
        data, covered = unwarp_onto(
            field, solution.averages[index], fit.motions[index], modulate=False
        )
        return Image(data * covered, field.affine)

    return Balance(each(unwarped, fit.pair), fit.size)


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


def shifts_on_grid(solution: Solution) -> Iterator[tuple[int, float]]:
    """For each of the pair, its PE axis on the field's grid and its voxels per Hz along that."""
    field = solution.field
    for volume in (solution.averages[index] for index in solution.fit.pair):
        shift = np.linalg.solve(field.affine[:3, :3], volume.encoding.in_world(volume.affine))
        axis = int(np.abs(shift * field.zooms).argmax())
        yield axis, float(shift[axis])


def axis_mismatch(solution: Solution, unaligned: Balance) -> float | None:
    axes = [*{axis for axis, rate in shifts_on_grid(solution) if rate}]
    if len(axes) > 1:
        return None
    gaps = unaligned.column_gaps()
    return float(gaps[axes[0]] / (np.delete(gaps, axes).min() + 1e-6))


def tightest_jacobian(solution: Solution) -> Array:
    """The smaller of the pair's two Jacobians, on the field's grid."""
    shifts = list(shifts_on_grid(solution))
    slopes = {axis: slope(solution.fit.field, axis) for axis in dict(shifts)}
    jacobians = [slopes[axis] * rate for axis, rate in shifts]
    return 1 + np.minimum(*jacobians)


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
