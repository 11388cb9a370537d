"""The coarse-to-fine loop, and the choice between a spin echo's model and a gradient echo's."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..space.separable import interpolation_matrix, transform
from ..space.types import Array, GridScan
from . import tuning
from .descent import Descent, Fit
from .gain import Gain
from .problem import Problem

# Gives a first field for scans with voxels of the given sizes.
Start = Callable[[Sequence[GridScan], Array], Array]


@dataclass(frozen=True)
class Refinement:
    field: Array
    motions: list[Array]
    spread: float
    converged: bool
    imbalance: Array
    exponent: float


def refine(
    scans: Sequence[GridScan], zooms: Array, size: float, tissue: Array, start: Start
) -> Refinement:
    problem = Problem(scans, zooms, size, tissue)

    def begin(stage: tuning.Stage, mode: tuning.Mode, exponent: float) -> Fit:
        descent = Descent(problem, stage, mode)
        level, reduced = descent.level, [model.unmoved for model in descent.models]
        field = level.mean_at_nodes(start(reduced, level.zooms))
        gains = [Gain.even(exponent)] * len(problem.pairs)
        return descent.run(Fit(level, field, [np.eye(4)] * len(scans), gains))

    def follow(fit: Fit, stages: Sequence[tuning.Stage], mode: tuning.Mode) -> Fit:
        for stage in stages:
            fit = Descent(problem, stage, mode).run(fit)
        return fit

    fit = begin(tuning.PROBING[0], tuning.PROBE, 1.0)
    for stage in tuning.PROBING[1:]:
        if fit.gains[0].exponent > tuning.SURE:
            fit = follow(fit, [stage], tuning.PROBE)
    exponent = float(np.interp(fit.gains[0].exponent, tuning.EXPONENT_RAMP, (0, 1)))
    if tuning.FORCE is not None:
        exponent = tuning.FORCE
    if exponent < 0.5:
        fit = begin(tuning.CONSERVING[0], tuning.SE, 0.0)
        fit = follow(fit, tuning.CONSERVING[1:], tuning.SE)
    else:
        fit = replace(fit, gains=[replace(gain, exponent=exponent) for gain in fit.gains])
        fit = follow(fit, tuning.LOSING, tuning.GE)

    assert fit.compared is not None
    field = transform(fit.level.at(problem.whole), fit.field)
    to_whole = [*map(interpolation_matrix, problem.whole, fit.level.centres)]
    imbalance = transform(to_whole, fit.compared.imbalance)
    converged = fit.moved < tuning.CONVERGED_STEP
    return Refinement(field, fit.motions, fit.compared.spread, converged, imbalance, fit.gains[0].exponent)
