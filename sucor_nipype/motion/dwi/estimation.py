"""Fitting the head motion, the eddy currents and the outlier slices of diffusion runs."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from ...transforms.series import tilts
from ..field_slopes import turns_enough
from ..model import MotionTerms
from . import tuning
from .equations import (
    Basis,
)
from .level import Level
from .model import Model
from .refinement import SliceMotion, field_slopes
from .table import DiffusionFit, DiffusionRun

Progress = Callable[[Iterable[Any]], Iterable[Any]]


def fit_diffusion(
    runs: Sequence[DiffusionRun], reference: int, terms: MotionTerms, progress: Progress = iter
) -> list[DiffusionFit]:
    """Register every volume of some runs to its prediction from the others.

    Signal from ``x`` in a head that moved by ``M`` is found at ``M x + u (f(x) + e(M x))``. The
    susceptibility field ``f`` goes with the head. The eddy-current field ``e``, a quadratic, and
    ``u``, the displacement by 1 Hz, stay with the scanner. The number of steps is bounded.

    Parameters
    ----------
    runs
        Of one head, on any grids and with any phase encoding.
    reference
        The volume of the first run that gives the head position: a b=0 without artefacts.
    terms
        What is to be fitted.
    progress
        Is handed the levels, and yields them.

    Returns
    -------
    list of DiffusionFit
        One for each run.

    References
    ----------
    Andersson JLR, Sotiropoulos SN (2016). An integrated approach to correction for off-resonance
    effects and subject movement in diffusion MR imaging. NeuroImage 125, 1063-1078.
    """
    model = Model(runs, reference, terms.degrees_of_freedom)
    for number, (across, smoothing, count, steps) in enumerate(progress(tuning.LEVELS), 1):
        finest, voxel = number == len(tuning.LEVELS), 2 * model.radius / across
        shrunk = model.shrunk if finest else model.coarse
        sigma = smoothing * max(voxel, shrunk[0].field.zooms.min())
        level = Level(shrunk, model.brain, model.covered, sigma, count)
        basis = Basis((level.points[:3] - model.centre[:, None]) / model.radius)
        for step in range(steps):
            model.correct(level)
            if finest:
                model.screen(level)
            if finest and terms.degrees_of_freedom and not step and model.jump(level):
                model.correct(level)
                model.screen(level)
            if model.step(level, basis, finest) < tuning.SETTLED * sigma:
                break
        if not finest:
            model.update_directions(level)
    if terms.degrees_of_freedom:
        refine(model, level, basis, terms)
    return model.fits(level)


def refine(model: Model, level: Level, basis: Basis, terms: MotionTerms) -> None:
    """Go on to the slices' poses, and then to the field's change, where the head moved enough."""
    size = 2 * model.radius
    slices = SliceMotion(model.runs, model.table, level, size) if terms.within_volumes else None
    for _ in range(tuning.SLICE_ROUNDS if slices and slices.registrations else 0):
        assert slices
        if not (torn := slices.fit(*model.transforms(), model.templates())):
            break
        model.move_to(torn)
        model.correct(level)
        model.screen(level)
        model.step(level, basis, finest=True)
    weighted, motions = np.flatnonzero(model.table.directed), model.transforms()[0]
    if terms.field_slopes and model.has_directions and turns_enough(tilts(motions[weighted])):
        model.correct(level)
        model.screen(level)
        level.slopes = field_slopes(level, weighted, model.templates(), motions, model.per_hz, size)
    elif level.losses:
        model.correct(level)
        model.screen(level)
