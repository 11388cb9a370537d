"""The numbers in an estimate's record, by their names in `Measures`."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np
from nibabel.affines import apply_affine

from ..core.parallel import each
from ..core.registration.similarity import correlation
from ..core.space.columns import slope
from ..core.space.image import Image
from ..core.space.rigid import centre_of, motion_parameters, surface_displacement
from ..core.space.types import Array
from ..core.tissue.statistics import percent
from ..fieldmaps.solution import Solution
from ..io.record import SignalLoss
from ..transforms.resampling import unwarp_onto
from .comparison import PairComparison
from .error_model import ErrorModel, refinement_error, transport_error

Numbers = dict[str, float | None]


# The refinement resists folds, so a field that would fold ends up a little under this.
FLATTENED_JACOBIAN = 0.16
MIN_LOSS = 1 / 3
MAX_LOSSES = 5


def pair_agreement(pair: Sequence[Array]) -> tuple[float, float]:
    """NCC and RMSE of two polarities' values. The RMSE is in the first one's units."""
    first, second = pair
    gain = first.mean() / second.mean() if second.any() else 1
    return correlation(first, second), float(
        np.sqrt(np.mean(np.square(first - gain * second, dtype=float)))
    )


def share_of(part: Array, whole: Array) -> float:
    return float(np.abs(part).sum() / max(np.abs(whole).sum(), 1e-20))


def voxel_picker(mask: Array) -> Callable[[Array], Array]:
    """Takes the values in a mask, in NIfTI's memory order, which is several times faster."""
    chosen = np.ascontiguousarray(mask.T)
    return lambda image: image.T[chosen]


def signal_losses(
    imbalance: Image, inside: Array, names: Sequence[str], size: float
) -> list[SignalLoss]:
    """The worst few places, a fifth of the object apart, where one of a pair lacks signal."""
    lossy = inside & (np.abs(imbalance.data) > MIN_LOSS)
    points, shares = apply_affine(imbalance.affine, np.argwhere(lossy)), imbalance.data[lossy]
    losses: list[SignalLoss] = []
    while shares.size and len(losses) < MAX_LOSSES:
        worst = np.abs(shares).argmax()
        name, centre = names[int(shares[worst] > 0)], points[worst].round(1).tolist()
        losses.append(SignalLoss(name, centre, round(100 * abs(float(shares[worst])), 1)))
        apart = np.linalg.norm(points - points[worst], axis=1) > size / 5
        points, shares = points[apart], shares[apart]
    return losses


def pair_measures(before: Sequence[Array], after: Sequence[Array], region: Array) -> Numbers:
    pick, numbers = voxel_picker(region), Numbers()
    for when, pair in ("before", before), ("after", after):
        numbers[f"pair_ncc_{when}"], numbers[f"pair_rmse_{when}"] = pair_agreement(
            [*map(pick, pair)]
        )
    return numbers


def field_measures(solution: Solution, mask: Array, jacobian_min: Array, support: Array) -> Numbers:
    fit, affine, in_brain = solution.fit, solution.field.affine, voxel_picker(mask)
    hertz, coarse, centre = in_brain(fit.field), in_brain(fit.coarse), centre_of(mask, affine)
    motions = [member.motion for member in solution.members if member.used]
    rotations = [motion_parameters(motion, affine, mask.shape)[0] for motion in motions]
    mm_per_hz = max(np.linalg.norm(scan.shift) for scan in solution.scans)
    voxels_per_hz = max(abs(rate) for _, rate in shifts_on_grid(solution))
    return {
        "rotation_degrees": float(np.linalg.norm(rotations, axis=1).max()),
        "motion_mm": max(surface_displacement(motion, centre, fit.size) for motion in motions),
        "largest_shift_mm": float(np.abs(hertz).max() * mm_per_hz),
        "field_spread_hz": float(hertz.std()),
        "folded_percent": percent(in_brain(jacobian_min) < FLATTENED_JACOBIAN),
        "poor_support_percent": percent(in_brain(support) < 50),
        "rough_gap": share_of(hertz - coarse, coarse),
        "rough_gap_voxels": float(np.abs(hertz - coarse).mean() * voxels_per_hz),
        "object_size_mm": fit.size,
    }


def detail_measures(
    solution: Solution, before: PairComparison, after: PairComparison, inside: Array
) -> Numbers:
    shapes = after if solution.fit.conserves_signal else unmodulated(solution, after.whole)
    axis = next(axis for axis, rate in shifts_on_grid(solution) if rate)
    return {
        "detail_ncc_before": before.detail_correlation(inside),
        "detail_ncc_after": shapes.detail_correlation(inside),
        "axis_mismatch": axis_mismatch(solution, before),
        "featureless_percent": percent(shapes.featureless()[inside]),
        "double_image_percent": 100 * after.double_image(axis) / float(inside.sum()) ** 0.5,
    }


def predicted_error(
    solution: Solution, method: str, pair_qc: PairComparison, support: Array, brain: Array
) -> tuple[ErrorModel, float]:
    """On the comparison's grid, in the most distorted scan; and the brain's mean displacement."""
    fit = solution.fit
    mm_per_hz = np.float32(max(np.linalg.norm(scan.shift) for scan in solution.scans))
    best = fit.coarse if method == "ot" else fit.field
    shift, gap, uncertainty = (
        pair_qc.shrunk(hertz) * mm_per_hz
        for hertz in (best, np.abs(fit.field - fit.coarse), fit.uncertainty)
    )
    usual = float(np.abs(shift[brain]).mean())
    found = (
        transport_error(pair_qc, usual, gap)
        if method == "ot"
        else refinement_error(pair_qc, shift, usual, gap, support, fit.attenuation)
    )
    return replace(found, median=found.median + uncertainty), usual


def unmodulated(solution: Solution, measured: Image) -> PairComparison:
    """Where signal is not conserved, the Jacobian would add detail that neither scan has."""
    fit, field = solution.fit, solution.field

    def unwarped(index: int) -> Array:
        return unwarp_onto(field, solution.averages[index], fit.motions[index], modulate=False)[0]

    return PairComparison(each(unwarped, fit.pair), measured, fit.size)


def shifts_on_grid(solution: Solution) -> Iterator[tuple[int, float]]:
    """For each of the pair, its PE axis on the field's grid and its voxels per Hz along that."""
    field = solution.field
    for volume in (solution.averages[index] for index in solution.fit.pair):
        shift = np.linalg.solve(field.affine[:3, :3], volume.encoding.in_world(volume.affine))
        axis = int(np.abs(shift * field.zooms).argmax())
        yield axis, float(shift[axis])


def axis_mismatch(solution: Solution, unaligned: PairComparison) -> float | None:
    axes = [*{axis for axis, rate in shifts_on_grid(solution) if rate}]
    if len(axes) > 1:
        return None
    gaps = unaligned.column_gaps()
    return float(gaps[axes[0]] / (np.delete(gaps, axes).min() + 1e-6))


def min_jacobian(solution: Solution) -> Array:
    """The smaller of the pair's two Jacobians, on the field's grid."""
    shifts = list(shifts_on_grid(solution))
    slopes = {axis: slope(solution.fit.field, axis) for axis in dict(shifts)}
    first, second = (slopes[axis] * rate for axis, rate in shifts)
    return np.add(np.minimum(first, second, out=first), 1, out=first)
