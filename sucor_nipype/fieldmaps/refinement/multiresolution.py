"""The coarse-to-fine loop, and the choice between its two starts."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from ...core.space.types import Array, GriddedEpi
from . import tuning
from .dropout import extrapolate_into_dropout
from .forward import ScanModel
from .gain import Gain
from .gauss_newton import Fit, GaussNewton
from .level import Level
from .problem import Problem
from .unequal_bias import divide_out_bias

# Gives a first field for scans with voxels of the given sizes.
Transport = Callable[[Sequence[GriddedEpi], Array], Array]


def coarse_fit(problem: Problem, transport: Transport) -> tuple[Fit, Array]:
    """Multi-start: the better of two coarse fits, by the objective that both minimise.

    Transport reaches into pile-up, but takes lost signal for a stretch, which has the wrong sign. A
    flat field under strong attenuation has the opposite virtues. Both are misled by unequal bias
    fields, so any that the fit finds are divided out of ``problem``, and it is made again.

    Parameters
    ----------
    problem
        The scans.
    transport
        Gives a first field in Hz for downsampled scans.

    Returns
    -------
    fit : Fit
    uncertainty : array on the fit's nodes
        In Hz: the gap between the two fits, times the chance that the other one is right.
    """
    fit, uncertainty = multistart(problem, transport)
    for _ in range(tuning.BIAS_ROUNDS):
        if not divide_out_bias(fit):
            break
        fit, uncertainty = multistart(problem, transport)
    return fit, uncertainty


def multistart(problem: Problem, transport: Transport) -> tuple[Fit, Array]:
    levels = [Level(problem, stage) for stage in tuning.STAGES if stage.coarse]
    offset = best_offset(levels[0])
    carried = transported(levels[-1], transport, offset) + offset
    starts = [
        (levels[-1:], first_fit(levels[-1], carried, 0)),
        (levels, first_fit(levels[0], offset, tuning.MAX_ATTENUATION)),
    ]
    # In turn: on arrays this small, two threads would only wait for the interpreter.
    fits = [optimise(*start) for start in starts]
    scale, solver = min(fit.scale for fit in fits), GaussNewton(levels[-1])
    costs = np.array([solver.objective(fit, scale) for fit in fits]) + 1e-20
    odds = float(costs.min() / costs.max()) ** tuning.MULTISTART_SHARPNESS
    return fits[costs.argmin()], np.abs(fits[0].field - fits[1].field) * (odds / (1 + odds))


def refined_fit(problem: Problem, fit: Fit) -> Fit:
    """Carry a coarse fit to the finest level, where the data can overrule the extrapolation.

    Parameters
    ----------
    problem
        The scans.
    fit
        From `coarse_fit`.

    Returns
    -------
    Fit
        The field in Hz on the finest level's nodes, with each scan's motion in mm.

    References
    ----------
    Andersson JLR, Skare S, Ashburner J (2003). How to correct susceptibility distortions in
    spin-echo echo-planar images. NeuroImage 20, 870-888.
    """
    *coarser, finest = (stage for stage in tuning.STAGES if not stage.coarse)
    fit = extrapolate_into_dropout(optimise((Level(problem, stage) for stage in coarser), fit))
    return optimise([Level(problem, finest)], fit)


def optimise(levels: Iterable[Level], fit: Fit) -> Fit:
    for level in levels:
        fit = GaussNewton(level).run(fit)
    return fit


def first_fit(level: Level, field: Array | float, attenuation: float) -> Fit:
    nodes = np.zeros([*map(len, level.nodes)], np.float32) + np.float32(field)
    gains = [Gain.even(attenuation)] * len(level.problem.pairs)
    return Fit(level, nodes, [np.eye(4)] * len(level.scans), gains)


def shifted(level: Level, offsets: Iterable[float]) -> Iterator[list[GriddedEpi]]:
    """The scans with each of some constant fields undone."""
    still = first_fit(level, 0, 0)
    models = [ScanModel(scan, level, np.eye(4), still.field) for scan in level.scans]
    for offset in offsets:
        faces = {axis: blank + np.float32(offset) for axis, blank in level.blank_faces().items()}
        sides = (model.correct(faces) for model in models)
        yield [replace(s.scan, data=s.voxels.clip(0), coverage=s.coverage) for s in sides]


def best_offset(level: Level) -> float:
    """The constant field that matches the scans best. Neither start could follow wrapped signal."""
    a, b = level.problem.pairs[0]
    fastest = max(level.scans[a], level.scans[b], key=lambda scan: abs(scan.voxels_per_hz))
    # Beyond a quarter of the field of view, an opposed pair would match as well the other way.
    shares = np.linspace(-0.2, 0.2, 17)
    offsets = shares * level.shape[fastest.axis] / fastest.voxels_per_hz
    gaps = [np.abs(scans[a].data - scans[b].data).sum() for scans in shifted(level, offsets)]
    # A scanner centres its frequency, so a far offset must match clearly better.
    return float(offsets[np.argmin(np.add(gaps, 1e-6) * (1 + 3 * np.abs(shares)))])


def transported(level: Level, transport: Transport, offset: float) -> Array:
    (scans,) = shifted(level, [offset])
    return level.mean_at_nodes(transport(scans, level.zooms))
