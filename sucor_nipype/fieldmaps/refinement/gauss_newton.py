"""Gauss-Newton steps on one level of the pyramid."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...core.parallel import each, serial_if
from ...core.space.separable import transform
from ...core.space.types import Array
from . import tuning
from .data_term import PairDataTerm
from .forward import Corrected, ScanModel
from .gain import Gain, GainFit, LinearBasis, receive_field
from .level import Faces, Level
from .normal_equations import NormalEquations, PairLink
from .nuisance import NuisanceParameters
from .prior import FoldPenalty, SmoothnessPrior
from .solver import gauss_newton_step


@dataclass(frozen=True)
class Fit:
    """A field on a level's nodes, a motion for each scan, and a gain for each linked pair.

    ``scale`` is that of the first pair's residual before the last of its ``steps``, and
    ``step_length`` is that step's mean length in voxels.
    """

    level: Level
    field: Array
    motions: list[Array]
    gains: list[Gain]
    steps: int = 0
    scale: float = np.inf
    step_length: float = np.inf

    @property
    def attenuation(self) -> float:
        return self.gains[0].attenuation

    @property
    def converged(self) -> bool:
        return self.step_length < tuning.CONVERGED_STEP

    def on_grid(self, lines: Sequence[Array]) -> Array:
        return transform(self.level.at(lines), self.field)


class GaussNewton:
    def __init__(self, level: Level) -> None:
        self.level, self.problem = level, level.problem
        self.basis, self.prior = LinearBasis(level), SmoothnessPrior(level)
        self.receive_field = receive_field(level)

    def run(self, start: Fit) -> Fit:
        """Improve a fit from this level or a coarser one."""
        level, gains = self.level, [*map(self.basis.take, start.gains)]
        fit = replace(start, level=level, field=start.on_grid(level.nodes), gains=gains)
        with serial_if(fit.field.size < tuning.MIN_THREADED_NODES):
            models = self.placed(fit, range(len(level.scans)))
            for count in range(level.stage.steps):
                if 0 < count <= level.stage.joint_steps:
                    models[1:] = self.placed(fit, range(1, len(models)))
                fit = self.step(fit, models, count < level.stage.joint_steps)
        return fit

    def objective(self, fit: Fit, scale: float) -> float:
        """What the steps lower, for a fit on this level and a given scale of the residual."""
        models = self.placed(fit, range(len(fit.motions)))
        links = self.compared(fit, models, self.level.on_faces(fit.field))[1]
        self.prior.reweigh(fit.field, self.tissue_share(links))
        total = float(np.vdot(fit.field, self.prior.gradient(fit.field)))
        for link, gain, share in zip(links, fit.gains, self.problem.shares, strict=True):
            total += share * link.term.cost(scale)
            total += float(np.vdot(link.gain.precision, np.square(gain.loss)))
        return total

    def placed(self, fit: Fit, scans: range) -> list[ScanModel]:
        level = self.level
        return each(lambda n: ScanModel(level.scans[n], level, fit.motions[n], fit.field), scans)

    def compared(
        self, fit: Fit, models: Sequence[ScanModel], faces: Faces
    ) -> tuple[list[Corrected], list[PairLink]]:
        sides, problem = each(partial(ScanModel.correct, field=faces), models), self.problem
        links, coarse = [], self.level.stage.coarse
        # Darkness frees the gain enough to fit noise, which would bias the choice of start.
        bright = None if coarse and fit.steps >= tuning.HELD_STEPS else self.receive_field
        for (a, b), gain, share in zip(problem.pairs, fit.gains, problem.shares, strict=True):
            term = PairDataTerm(
                (sides[a], sides[b]), gain, self.basis, bright, problem.threshold, share
            )
            gain_fit = GainFit(
                self.basis, gain, term.regressor, term.tissue, coarse, problem.unequal_bias
            )
            links.append(
                PairLink(
                    term, gain_fit, coarse or problem.has_undistorted or problem.unequal_bias > 0
                )
            )
        return sides, links

    def tissue_share(self, links: Sequence[PairLink]) -> Array:
        return self.level.mean_at_nodes(links[0].term.tissue.astype(np.float32))

    def step(self, fit: Fit, models: Sequence[ScanModel], joint: bool) -> Fit:
        level, faces = self.level, self.level.on_faces(fit.field)
        sides, links = self.compared(fit, models, faces)
        tissue_share = self.tissue_share(links)
        nuisance = NuisanceParameters(
            level, fit.motions, fit.gains, joint, fit.steps >= tuning.HELD_STEPS
        )

        def equations() -> NormalEquations:
            priors = nuisance.add_columns(links, faces)
            return NormalEquations(level, links, [*map(FoldPenalty, sides)], *priors)

        terms = [link.term for link in links]
        step = gauss_newton_step(equations, terms, self.prior, fit.field, tissue_share)
        residuals = step.system.residuals_after(step.field, step.nuisance)
        gains = [link.gain.stepped(left) for link, left in zip(links, residuals, strict=True)]
        motions, gains = nuisance.stepped(gains, step.nuisance)
        scale = links[0].term.scale
        return Fit(level, fit.field + step.field, motions, gains, fit.steps + 1, scale, step.length)
