"""The coarse-to-fine loop."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..parallel import each, serial_if
from ..rigid import rigid_matrix
from ..separable import transform
from ..tissue import noise_floor, tissue_level, tissue_threshold
from ..types import Array, GridScan
from .forward import ScanModel
from .level import Level
from .linearise import linearise
from .prior import Prior
from .solver import Preconditioner, conjugate_gradients
from .system import NormalEquations


@dataclass(frozen=True)
class Stage:
    """Voxels and knots across the object, and the most steps to take, in all and with motion."""

    voxels: int
    knots: int
    steps: int
    motion_steps: int
    iterations: int


STAGES = (
    Stage(voxels=16, knots=8, steps=8, motion_steps=8, iterations=12),
    Stage(voxels=28, knots=14, steps=5, motion_steps=5, iterations=12),
    Stage(voxels=48, knots=30, steps=3, motion_steps=3, iterations=12),
    Stage(voxels=100, knots=62, steps=5, motion_steps=1, iterations=15),
)
# In voxels of displacement. A level ends at the first, and the fit has converged under the second.
SETTLED_STEP = 0.005
CONVERGED_STEP = 0.1
LONGEST_STEP = 1.5


@dataclass(frozen=True)
class Refinement:
    """The field in Hz, and each scan's motion as a 4x4 map in mm from the grid's centre.

    ``spread`` is the scans' remaining mismatch relative to tissue, which set the smoothing.
    """

    field: Array
    motions: list[Array]
    spread: float
    converged: bool


@dataclass
class State:
    coefficients: Array
    motions: list[Array]
    gains: Array
    spread: float = np.inf
    last_step: float = np.inf


def refine(
    scans: Sequence[GridScan],
    zooms: Array,
    size: float,
    anchor: int,
    start: Callable[[Sequence[GridScan], Array], Array],
) -> Refinement:
    """Fit the field, and the motion and gain of every scan but the first.

    Parameters
    ----------
    scans
        Scans on one grid with voxels of ``zooms`` mm, among them an opposed pair.
    size
        The object's diameter in mm, which sets every length.
    anchor
        The scan whose shift along PE is held at zero: that shift is the same as a constant field.
    start
        Gives the first field, from the scans and voxel sizes of the coarsest level.
    """
    scans = each(normalised, scans)
    scans = [replace(scan, data=scan.data * gain_towards(scans[0], scan)) for scan in scans]
    shape, axes = scans[0].data.shape, [scan.axis for scan in scans]
    threshold = tissue_threshold(scans[0].data)
    mm_per_hz = float(np.mean([abs(scan.voxels_per_hz) * zooms[scan.axis] for scan in scans]))
    free = np.ones((len(scans), 7), bool)
    free[0] = free[anchor, 3 + axes[anchor]] = False

    coarser, state = None, State(np.empty(0), [np.eye(4) for _ in scans], np.ones(len(scans)))
    for stage in STAGES:
        level = Level(shape, zooms, size / stage.voxels, size / stage.knots, axes)
        models = each(lambda scan, level=level: ScanModel(scan, level), scans)  # type: ignore[misc]
        if coarser is None:
            # Not a least-squares fit, which would throw the outer knots far off.
            state.coefficients = level.mean_at_knots(
                start([model.movable.scan for model in models], level.zooms)
            )
        else:
            state.coefficients = level.adopt(state.coefficients, coarser)
        with serial_if(len(level.slabs) == 1):
            descend(state, stage, models, Prior(level, size, mm_per_hz), free, threshold)
        coarser = level
    field = transform(level.basis_for(shape), state.coefficients)
    return Refinement(field, state.motions, state.spread, state.last_step < CONVERGED_STEP)


def normalised(scan: GridScan) -> GridScan:
    """In units of the tissue level, less the noise floor, which the field does not move."""
    data = scan.data / np.float32(tissue_level(scan.data))
    power = np.square(data) - np.float32(noise_floor(data) ** 2)
    return replace(scan, data=np.sqrt(np.maximum(power, 0, out=power), out=power))


def gain_towards(first: GridScan, scan: GridScan) -> np.float32:
    """Distortion conserves signal, so the sums over the shared field of view give the gain."""
    shared = np.float32(1) if scan.coverage is None else scan.coverage
    return np.float32((first.data * shared).sum() / max((scan.data * shared).sum(), 1e-6))


def descend(
    state: State,
    stage: Stage,
    models: Sequence[ScanModel],
    prior: Prior,
    free: Array,
    threshold: float,
) -> None:
    """Take Gauss-Newton steps on one level, and update ``state``."""
    level = models[0].level
    voxels_per_hz = max(abs(model.movable.scan.voxels_per_hz) for model in models)
    for count in range(stage.steps):
        if count <= stage.motion_steps:
            for model, motion in list(zip(models, state.motions, strict=True))[count > 0 :]:
                model.place(motion, state.coefficients)
        fitted = free if count < stage.motion_steps else free & (np.arange(7) == 6)
        data = linearise(models, state.coefficients, state.gains, fitted, threshold)
        tissue_share = level.mean_at_knots(
            np.concatenate([s.tissue for s in data.slabs], dtype=np.float32)
        )
        prior.reweigh(state.coefficients, tissue_share)
        system = NormalEquations(level, data, prior, state.coefficients)
        precondition = Preconditioner(level, data, prior, tissue_share)
        step = conjugate_gradients(system, system.right_side, precondition, stage.iterations)

        nuisance = np.zeros(fitted.shape)
        nuisance[fitted] = system.nuisance_step(step)
        state.gains = state.gains * np.exp(nuisance[:, 6].clip(-0.3, 0.3))
        for index in np.flatnonzero(fitted[:, :6].any(axis=1)):
            state.motions[index] = moved(state.motions[index], nuisance[index], free[index], level)
        voxels = step * np.float32(voxels_per_hz)
        state.coefficients = state.coefficients + step / np.sqrt(
            1 + np.square(voxels / LONGEST_STEP)
        )
        state.spread = data.spread
        state.last_step = float(np.average(np.abs(voxels), weights=tissue_share + 1e-6))
        if state.last_step < SETTLED_STEP:
            break


def moved(motion: Array, change: Array, free: Array, level: Level) -> Array:
    """The motion after a step, which is cut to the reach of the linear model."""
    travel = np.linalg.norm(change[:3]) * level.extent.max() / 2 + np.linalg.norm(change[3:6])
    reach = LONGEST_STEP * level.zooms.max()
    result = motion @ rigid_matrix(change[:6] * min(1, reach / max(travel, 1e-12)))
    result[:3, 3] *= free[3:6]
    return result
