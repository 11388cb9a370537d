"""A Gauss-Newton step for the field, by preconditioned conjugate gradients."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ...core.parallel import together
from ...core.solvers import conjugate_gradients
from ...core.space.separable import blur, transform, transposed
from ...core.space.types import Array
from ...core.tissue.statistics import median, sample
from . import tuning
from .data_term import DataTerm
from .level import Level
from .normal_equations import NormalEquations
from .prior import SmoothnessPrior


@dataclass(frozen=True)
class ModalInverse:
    scaling: Array
    to_modes: Sequence[Array | None]
    from_modes: Sequence[Array | None]
    inverse: Array

    def __call__(self, residual: Array) -> Array:
        spectrum = transform(self.to_modes, self.scaling * residual)
        spectrum *= self.inverse
        result = transform(self.from_modes, spectrum)
        result *= self.scaling
        return result


class Preconditioner:
    """The inverse of the equations as they would be in even tissue, plus that in even air.

    Each is diagonal in the prior's modes, and is scaled node by node to the true stiffness.
    """

    def __init__(
        self, level: Level, terms: Sequence[DataTerm], prior: SmoothnessPrior, tissue_share: Array
    ) -> None:
        self.modes = prior.modes
        typical = tuple(int(0.3 * size) for size in tissue_share.shape)
        stiffness = prior.weight * prior.spectrum[typical]
        in_tissue = tissue_share >= min(0.5, tissue_share.max())
        data_spectrum = np.zeros_like(stiffness)
        for term in terms:
            for axis, (lower, upper) in term.slopes.items():
                for strength, order in (upper - lower, 0), (upper, 1):
                    local = level.mean_at_nodes(np.square(strength))
                    spectrum = self.derivative_spectrum(level, axis, order)
                    stiffness += local * spectrum[typical]
                    data_spectrum += median_in(local, in_tissue) * spectrum
        stiffness = blur(stiffness, [1, 1, 1]) + np.float32(1e-20)
        share = np.clip(2 * tissue_share, 0, 1)

        self.parts = []
        classes_of = (share, in_tissue, 1.0, 1.0), (1 - share, ~in_tissue, 0.02, tuning.AIR_MODES)
        for membership, region, seen, kept in classes_of:
            if region.any():
                total = seen * data_spectrum + median_in(prior.weight, region) * prior.spectrum
                total += prior.membrane_spectrum
                total += np.float32(1e-7) * total[typical] + np.float32(1e-20)
                scaling = np.sqrt(membership * (total[typical] / stiffness).clip(0, 3))
                modes = [m[: max(round(kept * len(m)), tuning.MIN_MODES)] for m in self.modes]
                inverse = 1 / total[tuple(slice(len(m)) for m in modes)]
                self.parts.append(ModalInverse(scaling, modes, transposed(modes), inverse))

    def derivative_spectrum(self, level: Level, axis: int, order: int) -> Array:
        """Each mode's power on the faces along an axis, or that of its difference along it."""
        powers = []
        for other, (modes, basis) in enumerate(zip(self.modes, level.at_faces[axis], strict=True)):
            shapes = modes if basis is None else modes @ basis.T
            powers.append(np.square(np.diff(shapes, order * (other == axis))).sum(axis=1))
        return powers[0][:, None, None] * powers[1][:, None] * powers[2]

    def __call__(self, residual: Array) -> Array:
        first, *others = together(*(partial(part, residual) for part in self.parts))
        for other in others:
            first += other
        return first


def median_in(values: Array, region: Array) -> float:
    chosen = sample(values, 5000)[sample(region, 5000)]
    return median(chosen if chosen.size else values[region])


@dataclass(frozen=True)
class Step:
    """Changes of the field in Hz and of the nuisance parameters; and its mean length in voxels."""

    field: Array
    nuisance: Array
    length: float
    system: NormalEquations


def gauss_newton_step(
    equations: Callable[[], NormalEquations],
    terms: Sequence[DataTerm],
    prior: SmoothnessPrior,
    field: Array,
    tissue_share: Array,
) -> Step:
    """One step of iteratively reweighted least squares, for a pair or for one scan.

    Parameters
    ----------
    equations
        Builds the data's normal equations, while another thread builds the preconditioner.
    terms
        The data terms in them.
    prior
        It is reweighted for ``field``.
    field, tissue_share : arrays on the level's nodes
        The field so far in Hz, and the share of tissue around each node.

    Returns
    -------
    Step

    References
    ----------
    Nocedal J, Wright SJ (2006). Numerical Optimization, sections 7.1 and 10.3. Springer.
    """

    def preconditioner() -> Preconditioner:
        prior.reweigh(field, tissue_share)
        return Preconditioner(prior.level, terms, prior, tissue_share)

    system, precondition = together(equations, preconditioner)

    def hessian_product(direction: Array) -> Array:
        product, penalty = together(
            partial(system.hessian_product, direction), partial(prior.gradient, direction)
        )
        return np.asarray(np.add(product, penalty, out=product))

    descent, iterations = -system.gradient - prior.gradient(field), system.level.stage.iterations
    step = conjugate_gradients(hessian_product, precondition, descent, iterations, tuning.TOLERANCE)
    nuisance = system.nuisance_step(step)
    voxels = np.abs(step) * np.float32(max(abs(s.voxels_per_hz) for s in prior.level.scans))
    step /= np.sqrt(1 + np.square(voxels / tuning.MAX_STEP))
    length = float(np.vdot(voxels, tissue_share) / (tissue_share.sum() + 1e-6))
    return Step(step, nuisance, length, system)
