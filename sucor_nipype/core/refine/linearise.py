"""The data term around the present estimate: residuals, robust weights and derivatives."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ..parallel import each, slab_gradient
from ..separable import along, blur, gaussian_matrix
from ..tissue import robust_spread, sample
from ..types import Array
from .forward import Corrected, ScanModel, contrasts, motion_derivatives

# Intensities are in units of the tissue level.
LEAST_SPREAD = 0.005
OUTLIER_ONSET = 4.0
PILE_UP_DISTRUST = 0.3
FOLD_ONSET = 0.2
FOLD_STIFFNESS = 5000.0


@dataclass
class Term:
    """A weighted residual in one slab. A change ``δ`` of the field on the faces along an axis
    changes it by ``diff(slopes[axis] * δ)``."""

    residual: Array
    slopes: dict[int, Array]
    weight: Array
    nuisance: list[Array] = field(default_factory=list)


@dataclass(frozen=True)
class FoldTerm:
    """A penalty on the field's step along ``axis``, at the few voxels that are close to folding.

    It is cubic in the Jacobian's shortfall, so that its weight sets in smoothly.
    """

    axis: int
    lower: Array
    upper: Array
    rate: float
    residual: Array
    weight: Array


@dataclass(frozen=True)
class Slab:
    where: slice
    terms: list[Term]
    folds: list[FoldTerm]
    tissue: Array


@dataclass(frozen=True)
class Linearised:
    slabs: list[Slab]
    spread: float


def linearise(
    models: Sequence[ScanModel], coefficients: Array, gains: Array, free: Array, threshold: float
) -> Linearised:
    """Compare the corrected scans.

    ``free`` is a (scans, 7) mask of the parameters to fit: six of motion, then the gain.
    """
    level = models[0].level
    mixing = contrasts([model.axis for model in models])

    def correct(slab: slice) -> tuple[dict[int, Array], list[Corrected], Array]:
        fields = {axis: level.on_faces(coefficients, axis, slab) for axis in level.pe_axes}
        scans = [
            m.correct(fields[m.axis], slab, gain) for m, gain in zip(models, gains, strict=True)
        ]
        return (
            fields,
            scans,
            mix(np.full(len(scans), 1 / len(scans)), [scan.voxels for scan in scans]),
        )

    corrected = each(correct, level.slabs)
    mean = np.concatenate([part[2] for part in corrected])

    def compare(index: int) -> Slab:
        slab, (fields, scans, slab_mean) = level.slabs[index], corrected[index]
        derivatives = nuisance_derivatives(models, scans, free, coefficients, mean, slab)
        terms = []
        for row in mixing:
            term = contrast_term(row, models, scans, slab)
            term.nuisance = [row[scan] * derivative for scan, derivative in derivatives]
            terms.append(term)
        folds = [
            fold_term(m, scan, fields[m.axis].shape) for m, scan in zip(models, scans, strict=True)
        ]
        return Slab(slab, terms, [fold for fold in folds if fold.lower.size], slab_mean > threshold)

    parts = each(compare, range(len(level.slabs)))
    spreads = [weigh_by_spread(parts, index) for index in range(len(mixing))]
    return Linearised(parts, spreads[0])


def mix(shares: Array, images: Sequence[Array]) -> Array:
    parts = [
        np.float32(share) * image for share, image in zip(shares, images, strict=True) if share
    ]
    return sum(parts[1:], parts[0])


def contrast_term(
    row: Array, models: Sequence[ScanModel], scans: Sequence[Corrected], slab: slice
) -> Term:
    """One contrast, trusted less where signal piled up and not at all where a scan has no data."""
    rates = row * np.array([model.scan.voxels_per_hz for model in models])
    axes = np.array([model.axis for model in models])
    slopes = {
        int(axis): mix(rates * (axes == axis), [scan.at_faces for scan in scans])
        for axis in np.unique(axes[row != 0])
    }
    used = np.flatnonzero(row).tolist()
    tightest = np.clip(scans[used[0]].jacobian, 0.05, 1)
    for index in used[1:]:
        np.minimum(tightest, np.maximum(scans[index].jacobian, 0.05), out=tightest)
    weight = 1 / (1 + PILE_UP_DISTRUST * np.square(1 / tightest - 1))
    for index in used:
        if (covered := models[index].scan.coverage) is not None:
            weight *= covered[slab]
    return Term(mix(row, [scan.voxels for scan in scans]), slopes, weight)


def fold_term(model: ScanModel, scan: Corrected, faces_shape: tuple[int, ...]) -> FoldTerm:
    flat = np.flatnonzero(scan.jacobian < FOLD_ONSET)
    voxels = np.unravel_index(flat, scan.jacobian.shape)
    lower = np.asarray(np.ravel_multi_index(voxels, faces_shape))
    stride = int(np.prod(faces_shape[model.axis + 1 :]))
    shortfall = scan.jacobian[voxels] - FOLD_ONSET
    return FoldTerm(
        model.axis,
        lower,
        lower + stride,
        model.scan.voxels_per_hz,
        shortfall / 2,
        -FOLD_STIFFNESS * shortfall,
    )


def nuisance_derivatives(
    models: Sequence[ScanModel],
    scans: Sequence[Corrected],
    free: Array,
    coefficients: Array,
    mean: Array,
    slab: slice,
) -> list[tuple[int, Array]]:
    """For each free parameter, its scan and the derivative of that corrected scan."""
    derivatives: list[tuple[int, Array]] = []
    for index, (model, scan) in enumerate(zip(models, scans, strict=True)):
        level, axis = model.level, model.axis
        if free[index, :6].any():
            # The mean's gradient shares no noise with the residual, so it cannot bias the motion.
            # The field stays with the first scan's head, hence the second term.
            across = {}
            for other in {0, 1, 2} - {axis}:
                tilt = level.slope_on_faces(coefficients, axis, other, slab)
                carried = np.diff(scan.at_faces * tilt, axis=axis) * np.float32(
                    model.scan.voxels_per_hz
                )
                across[other] = (slab_gradient(mean, other, slab) - carried) / np.float32(
                    level.zooms[other]
                )
            motion = motion_derivatives(model, scan, across, slab)
            derivatives += [(index, motion[p]) for p in np.flatnonzero(free[index, :6])]
        if free[index, 6]:
            derivatives.append((index, mean[slab]))
    return derivatives


def weigh_by_spread(parts: Sequence[Slab], index: int) -> float:
    """Divide a contrast by its own robust spread in tissue, and trust bad patches less.

    This is what sets the strength of the smoothing: the worse the scans agree, the more the prior
    counts. On real scans most of the mismatch is ghosts, pulsation and dropout, not noise.
    """
    terms = [part.terms[index] for part in parts]
    in_tissue = [
        sample(term.residual[part.tissue & (term.weight > 0.5)], 50_000 // len(parts))
        for term, part in zip(terms, parts, strict=True)
    ]
    spread = max(robust_spread(np.concatenate(in_tissue)), LEAST_SPREAD)
    in_plane = np.concatenate(each(lambda term: blur(np.square(term.residual), [0, 1, 1]), terms))
    across = gaussian_matrix(len(in_plane), len(in_plane), 1) * np.float32(OUTLIER_ONSET**-2)

    def weigh(number: int) -> None:
        terms[number].weight /= along(across[parts[number].where], in_plane, 0) + np.float32(
            spread**2
        )

    each(weigh, range(len(parts)))
    return spread
