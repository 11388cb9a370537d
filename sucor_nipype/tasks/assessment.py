"""The corrected images of an estimate, and its record."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core.estimation import opposed_pairs
from ..core.space.grid import pe_direction
from ..core.space.image import Image
from ..core.tissue.masking import brain_mask
from ..core.parallel import each, together
from ..core.tissue.support import support_map
from ..core.tissue.levels import tissue_level
from ..core.space.types import Array
from ..core.unwarp.resampling import unwarp_onto
from ..io.record import Measures, Record, ScanRecord
from ..io.text import as_number
from ..options import Options
from ..qc.flags import judged
from ..qc.measures import (
    FLATTENED_JACOBIAN,
    centre_of,
    motion_parameters,
    pair_agreement,
    percent,
    surface_travel,
)
from .estimation import Solution


@dataclass(frozen=True)
class Assessment:
    """Images on the field's grid. ``before`` and ``after`` are the first opposed pair."""

    corrected: Array
    mask: Array
    support: Array
    before: list[Array]
    after: list[Array]
    record: Record


def assess(solution: Solution, options: Options) -> Assessment:
    field, volumes, size = solution.field, solution.averages, solution.fit.size
    shape, cubic = field.data.shape, options.interpolation == "cubic"
    corrected = each(
        lambda pair: unwarp_onto(field, *pair, cubic),
        zip(volumes, solution.fit.motions, strict=True),
    )
    mean, level = gain_matched_mean(corrected)
    pair = opposed_pairs([pe_direction(volume) for volume in volumes])[0]
    after = [corrected[index][0] for index in pair]

    def mask_and_before() -> tuple[Array, list[Array]]:
        raw = (Image(volumes[index].data, volumes[index].affine) for index in pair)
        return brain_mask(Image(mean, field.affine), size), [
            image.on_grid(field.affine, shape) for image in raw
        ]

    def jacobian_and_support() -> tuple[Array, Array]:
        tightest = Image(tightest_jacobian(solution, pair), field.affine)
        covered = [Image(np.multiply(*corrected[index]), field.affine) for index in pair]
        return tightest.data, support_map(covered, tightest, level, size)

    (tightest, support), (mask, before) = together(jacobian_and_support, mask_and_before)

    # Transposed, the arrays are in memory order, which makes masking several times faster.
    shared = (mask & (corrected[pair[0]][1] > 0.5) & (corrected[pair[1]][1] > 0.5)).T
    inside = shared if shared.any() else mask.T
    (ncc_before, rmse_before), (ncc_after, rmse_after) = each(
        lambda images: pair_agreement([data.T[inside] for data in images]), (before, after)
    )
    hertz, centre = field.data.T[mask.T], centre_of(mask, field.affine)
    motions = [member.motion for member in solution.members if member.used]
    mm_per_hz = max(
        np.linalg.norm(volume.affine[:3, :3] @ volume.encoding.shift) for volume in volumes
    )
    measures = Measures(
        pair_ncc_before=ncc_before,
        pair_ncc_after=ncc_after,
        pair_rmse_before=rmse_before,
        pair_rmse_after=rmse_after,
        rotation_degrees=max(
            float(np.linalg.norm(motion_parameters(m, field.affine, shape)[0])) for m in motions
        ),
        motion_mm=max(surface_travel(motion, centre, size) for motion in motions),
        largest_shift_mm=float(np.abs(hertz).max() * mm_per_hz),
        field_spread_hz=float(hertz.std()),
        folded_percent=percent(tightest.T[mask.T] < FLATTENED_JACOBIAN),
        poor_support_percent=percent(support.T[mask.T] < 50),
        object_size_mm=size,
    )
    record = Record(
        method=options.method,
        noise=options.noise,
        smoothing=solution.fit.smoothing,
        converged=solution.fit.converged,
        nominal_scale=any(scan.nominal for scan in solution.scans),
        scans=[scan_record(solution, number) for number in range(len(solution.scans))],
        measures=measures,
        warnings=solution.warnings,
    )
    return Assessment(mean, mask, support, before, after, judged(record))


def gain_matched_mean(corrected: list[tuple[Array, Array]]) -> tuple[Array, float]:
    """Bring each image, in place, to the first one's gain; give their mean and the tissue level."""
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
    return total, tissue_level(total)


def tightest_jacobian(solution: Solution, pair: tuple[int, int]) -> Array:
    """The smaller of the pair's two Jacobians, on the field's grid."""
    shifts = [
        np.linalg.solve(
            solution.field.affine[:3, :3], volume.affine[:3, :3] @ volume.encoding.shift
        )
        for volume in (solution.averages[index] for index in pair)
    ]
    axis = int(np.abs(shifts[0] * solution.field.zooms).argmax())
    slope = np.gradient(solution.fit.field, axis=axis)
    return 1 + np.minimum(slope * np.float32(shifts[0][axis]), slope * np.float32(shifts[1][axis]))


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
    )


def shim_setting(metadata: Mapping[str, Any]) -> list[float] | None:
    values = metadata.get("ShimSetting")
    numbers = [as_number(value) for value in values] if isinstance(values, list) else []
    return [float(f"{number:.7g}") for number in numbers if number is not None] or None
