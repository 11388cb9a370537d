"""The coarse-to-fine loop, and the choice of whether signal is taken as conserved."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ..parallel import each
from ..space.rigid import rigid_parameters
from ..space.separable import blur
from ..space.types import Array, GriddedEpi
from . import tuning
from .descent import Descent, Fit
from .gain import Gain
from .level import resolution
from .problem import Problem

# Gives a first field for scans with voxels of the given sizes.
Start = Callable[[Sequence[GriddedEpi], Array], Array]


def rough_fit(problem: Problem, start: Start) -> Fit:
    """A coarse fit, under the model that the scans call for."""
    probed = probe(problem, start)
    if probed.likeness < tuning.LEAST_LIKENESS:
        probed = second_thoughts(problem, start, probed)
        if probed.forced:
            return probed
    if probed.exponent >= tuning.LEAST_EXPONENT:
        return probed

    # Transport reaches further into pile-up, and the probe is safer with shading or wrap-around.
    descent = Descent(problem, tuning.ROUGH_CONSERVING, tuning.CONSERVING)
    even = replace(probed, gains=[Gain.even(0)] * len(probed.gains))
    starts = begin(descent, start, 0, probed.offset), even
    return min(map(descent.run, starts), key=lambda fit: fit.misfit)


def refined_fit(problem: Problem, fit: Fit) -> Fit:
    """Carry a rough fit to the finest level."""
    mode = tuning.LOSING if fit.exponent else fit.mode
    stages = tuning.FINE_STAGES
    turn = max(np.linalg.norm(rigid_parameters(motion)[:3]) for motion in fit.motions)
    if turn > tuning.LARGE_TURN:
        stages = tuning.TURNED_STAGES
        if mode is tuning.CONSERVING:
            mode = tuning.TURNED
    elif np.array_equal(resolution(problem, stages[1])[0], resolution(problem, stages[2])[0]):
        stages = tuning.SMALL_SCAN_STAGES
    for stage in stages:
        fit = Descent(problem, stage, mode).run(fit)
    return fit


def second_thoughts(problem: Problem, start: Start, probed: Fit) -> Fit:
    """Try both extremes, where the probe has not matched the shapes.

    Transport can be worse than no start if the scans differ much in what they hold. But only its
    full detail reaches a field that swings widely over short distances.
    """
    descent = partial(Descent, problem, tuning.PROBING_STAGES[-1])
    fits = each(lambda fit: descent(tuning.PROBING).run(fit), (probed, probe(problem, no_field)))
    best = max(fits, key=lambda fit: fit.likeness)
    if best.likeness < tuning.NO_LIKENESS:
        pliant = descent(tuning.PLIANT)
        forced = pliant.measured(pliant.run(begin(pliant, start, 0)))
        return forced if forced.likeness > tuning.CLOSE_LIKENESS else best
    return best


def no_field(scans: Sequence[GriddedEpi], zooms: Array) -> Array:
    return np.zeros_like(scans[0].data)


def probe(problem: Problem, start: Start) -> Fit:
    """Match shapes under a free gain, until it is clear how the gain follows the stretch."""
    first, *others = tuning.PROBING_STAGES
    descent = Descent(problem, first, tuning.PROBING)
    fit, earlier = descent.run(begin(descent, start, 1)), np.inf
    for stage in others:
        if min(fit.exponent, abs(fit.exponent - earlier)) < tuning.SETTLED_EXPONENT:
            break
        fit, earlier = Descent(problem, stage, tuning.PROBING).run(fit), fit.exponent
    return fit


def begin(descent: Descent, start: Start, exponent: float, offset: float = 0) -> Fit:
    """A first fit. ``offset`` Hz are undone first, as transport cannot follow wrapped signal."""
    level = descent.level
    faces = {axis: blank + offset for axis, blank in level.blank_faces().items()}
    scans = []
    for model in descent.models:
        model.place(np.eye(4), np.zeros([*map(len, level.nodes)], np.float32))
        scans.append(replace(model.unmoved, data=np.maximum(model.correct(faces).voxels, 0)))
    field = level.mean_at_nodes(start(scans, level.zooms)) + offset
    if descent.mode.probing:
        weight = level.mean_at_nodes(np.minimum(scans[0].data, scans[1].data)) ** 2 + 1e-6
        reach = tuning.START_BLUR * level.size / level.spacing
        field = blur(field * weight, reach) / blur(weight, reach)
    gains = [Gain.even(exponent)] * len(descent.problem.pairs)
    return Fit(level, descent.mode, field, [np.eye(4)] * len(scans), gains)
