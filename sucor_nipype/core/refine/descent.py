"""Gauss-Newton steps on one level of the pyramid."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..parallel import SLAB_VOXELS, each, serial_if, together
from ..space.rigid import rigid_parameters
from ..space.separable import blur, transform
from ..space.types import Array
from ..tissue.levels import median
from ..tissue.similarity import correlation
from . import tuning
from .comparison import Comparison
from .forward import Corrected, ScanModel
from .gain import Gain, GainFit, Tents
from .level import Faces, Level
from .motion import motion_derivatives, motion_precision, moved
from .prior import FoldPenalty, Roughness
from .problem import Problem
from .solver import Preconditioner, newton_step
from .system import Link, NormalEquations


@dataclass(frozen=True)
class Fit:
    """A field on a level's nodes, a motion for each scan, and a gain for each linked pair.

    ``spread`` and ``misfit`` are those of the first pair before the last step, and ``travel`` is
    that step's mean length in voxels. A probe also measures the ``likeness`` of their shapes,
    and the field's ``offset``: its median in tissue.
    """

    level: Level
    mode: tuning.Mode
    field: Array
    motions: list[Array]
    gains: list[Gain]
    spread: float = np.inf
    misfit: float = np.inf
    travel: float = np.inf
    likeness: float = 0.0
    offset: float = 0.0

    @property
    def exponent(self) -> float:
        return self.gains[0].exponent

    @property
    def forced(self) -> bool:
        return self.mode is tuning.PLIANT

    @property
    def converged(self) -> bool:
        return self.travel < tuning.CONVERGED_STEP

    def on_grid(self, lines: Sequence[Array]) -> Array:
        return transform(self.level.at(lines), self.field)


class Descent:
    def __init__(self, problem: Problem, stage: tuning.Stage, mode: tuning.Mode) -> None:
        self.problem, self.stage, self.mode = problem, stage, mode
        self.level = level = Level(problem, stage)
        with serial_if(problem.scans[0].data.size < SLAB_VOXELS):
            self.models = each(partial(ScanModel, level=level), problem.scans)
        self.tents = Tents(level)
        self.prior = Roughness(
            level, problem.mm_per_hz, mode.stiffness / stage.softness, mode.harmonic
        )
        self.voxels_per_hz = max(abs(model.unmoved.voxels_per_hz) for model in self.models)

    def run(self, start: Fit) -> Fit:
        """Improve a fit from this level or a coarser one."""
        field = start.on_grid(self.level.nodes)
        fit = Fit(self.level, self.mode, field, start.motions, [*map(self.tents.take, start.gains)])
        with serial_if(field.size < tuning.LEAST_THREADED_NODES):
            for count in range(self.stage.steps):
                if count <= self.stage.motion_steps:
                    for model, motion in [*zip(self.models, fit.motions, strict=True)][count > 0 :]:
                        model.place(motion, fit.field)
                # The exponent is read from the gain, which means nothing until the shapes match.
                settled = start.level is not self.level or count + 1 >= tuning.EXPONENT_WAIT
                fit = self.step(fit, count < self.stage.motion_steps, self.mode.probing and settled)
                if fit.travel < tuning.SETTLED_STEP:
                    break
        return self.measured(fit) if self.mode.probing else fit

    def measured(self, fit: Fit) -> Fit:
        """Likeness is the correlation of local contrast, which no gain can raise."""
        faces = self.level.on_faces(fit.field)
        pair = [self.models[index].correct(faces).voxels for index in self.problem.pairs[0]]
        likeness = correlation(*(voxels - blur(voxels, [1.5] * 3) for voxels in pair))
        signal = self.level.mean_at_nodes(pair[0] + pair[1])
        offset = median(fit.field[signal >= min(signal.mean(), signal.max())])
        return replace(fit, likeness=likeness, offset=offset)

    def step(self, fit: Fit, moving: bool, probing: bool) -> Fit:
        level, faces = self.level, self.level.on_faces(fit.field)
        sides = each(partial(ScanModel.correct, field=faces), self.models)
        pairs = self.problem.pairs
        links = [
            self.link((sides[a], sides[b]), gain, share)
            for (a, b), gain, share in zip(pairs, fit.gains, self.problem.shares, strict=True)
        ]
        tissue_share = level.mean_at_nodes(links[0].comparison.tissue.astype(np.float32))

        def equations() -> NormalEquations:
            nuisance = self.add_nuisance(links, fit, faces, moving)
            return NormalEquations(level, links, [*map(FoldPenalty, sides)], *nuisance)

        def preconditioner() -> Preconditioner:
            self.prior.reweigh(fit.field, tissue_share)
            return Preconditioner(
                level, [link.comparison for link in links], self.prior, tissue_share
            )

        system, precondition = together(equations, preconditioner)
        step = newton_step(system, self.prior, fit.field, precondition, self.stage.iterations)
        change = system.nuisance_step(step)
        voxels = np.abs(step) * np.float32(self.voxels_per_hz)
        step /= np.sqrt(1 + np.square(voxels / tuning.LONGEST_STEP))

        gains = [
            stepped_gain(link, residual, probing)
            for link, residual in zip(links, system.residuals_after(step, change), strict=True)
        ]
        contrasts, turns = np.split(change, [len(gains) * self.problem.has_undistorted])
        for index, contrast in enumerate(contrasts.clip(-0.3, 0.3)):
            gains[index] = replace(gains[index], contrast=gains[index].contrast + contrast)
        motions = list(fit.motions)
        for index, parameters in enumerate(turns.reshape(-1, 6), 1):
            motions[index] = moved(motions[index], parameters, level)
        travel = float(np.vdot(voxels, tissue_share) / (tissue_share.sum() + 1e-6))
        first = links[0].comparison
        return Fit(
            level, self.mode, fit.field + step, motions, gains, first.spread, first.misfit(), travel
        )

    def link(self, sides: tuple[Corrected, Corrected], gain: Gain, share: float) -> Link:
        threshold, onset = self.problem.threshold, self.mode.outlier_onset
        comparison = Comparison(sides, gain, self.tents, threshold, onset, share)
        fit = GainFit(
            self.tents, gain, comparison.regressor, comparison.tissue, self.mode, self.stage.rough
        )
        coupled = self.stage.rough or gain.exponent > 0 or self.problem.has_undistorted
        return Link(comparison, fit, coupled)

    def add_nuisance(
        self, links: list[Link], fit: Fit, faces: Faces, moving: bool
    ) -> tuple[Array, Array]:
        """Give the links their columns, and return the parameters' values and precision.

        Each link's contrast comes first, if fitted, and then each later scan's motion.
        """
        problem, first = self.problem, len(links) * self.problem.has_undistorted
        count = first + 6 * (len(fit.motions) - 1) * moving
        values, precision = np.zeros(count), np.zeros((count, count))
        for index, link in enumerate(links[:first]):
            link.columns[index] = -link.comparison.regressor * link.comparison.brightness()
            values[index] = fit.gains[index].contrast
            precision[index, index] = tuning.CONTRAST_STIFFNESS
        for scan, at in enumerate(range(first, count, 6), 1):
            part, motion = slice(at, at + 6), fit.motions[scan]
            values[part] = rigid_parameters(motion)
            precision[part, part] = motion_precision(
                motion, problem.size, self.mode.motion_samples, self.stage.rough
            )
            if scan == problem.anchor:
                held = np.array([0, 0, 0, *problem.gauge]) * 2000 / problem.size
                precision[part, part] += np.outer(held, held)
            for link, pair in zip(links, problem.pairs, strict=True):
                if scan in pair:
                    columns = motion_derivatives(
                        self.level, link.comparison, pair.index(scan), faces
                    )
                    link.columns.update(enumerate(columns, at))
        return values, precision * np.count_nonzero(links[0].comparison.tissue)


def stepped_gain(link: Link, residual: Array, probing: bool) -> Gain:
    if not probing:
        return link.gain.stepped(residual)
    comparison = link.comparison
    trust = comparison.tissue * np.minimum(*comparison.matched).clip(0, 1)
    return link.gain.with_fitted_exponent(residual, comparison.stretch(), trust)
