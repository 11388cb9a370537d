"""The coarse-to-fine loop."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from ..space.separable import transform
from ..space.types import Array, GridScan
from ..tissue.levels import noise_floor, tissue_level, tissue_threshold
from . import tuning
from .comparison import Comparison
from .forward import ScanModel
from .gain import Gain
from .level import Level
from .motion import motion_derivatives, motion_precision, moved
from .prior import Prior
from .solver import Preconditioner, conjugate_gradients
from .system import FoldPenalty, NormalEquations, Nuisance


@dataclass(frozen=True)
class Refinement:
    field: Array
    motions: list[Array]
    spread: float
    converged: bool
    imbalance: Array


@dataclass
class State:
    field: Array
    motions: list[Array]
    gains: list
    spread: float = np.inf
    last_step: float = np.inf
    extra: float = 0


def linked_pairs(shifts):
    family = list(range(len(shifts)))
    pairs = []
    for a, b in sorted(combinations(range(len(shifts)), 2), key=lambda p: -np.round(np.linalg.norm(shifts[p[0]] - shifts[p[1]]), 4)):
        if family[a] != family[b]:
            family = [family[a] if member == family[b] else member for member in family]
            pairs.append((a, b))
    return pairs


def object_box(tissue, zooms, size, pe_axes):
    box = []
    for axis in range(3):
        profile = tissue.sum(axis=tuple({0, 1, 2} - {axis}))
        filled = np.flatnonzero(profile >= 0.02 * profile.max())
        margin = int(np.ceil(size * (0.08 if axis in pe_axes else 0.025) / zooms[axis]))
        box.append(slice(max(filled[0] - margin, 0), filled[-1] + margin + 1))
    return tuple(box)


def refine(scans: Sequence[GridScan], zooms: Array, size: float, tissue: Array, start) -> Refinement:
    axes = [scan.axis for scan in scans]
    tuning.LOG = []
    box = object_box(tissue, zooms, size, axes)
    centres = [(np.arange(n) - (n - 1) / 2) * zoom for n, zoom in zip(tissue.shape, zooms, strict=True)]
    inside = [line[part] for line, part in zip(centres, box, strict=True)]
    scans = [normalised(scan, box) for scan in scans]
    scans = [replace(scan, data=scan.data * gain_towards(scans[0], scan)) for scan in scans]
    threshold = tissue_threshold(scans[0].data)
    shifts = [scan.shift * zooms for scan in scans]
    pairs = linked_pairs(shifts)
    mm_per_hz = float(np.linalg.norm(shifts[pairs[0][0]] - shifts[pairs[0][1]])) / 2
    anchor = next(b for a, b in pairs if a == 0)
    gauge = shifts[anchor] - shifts[0]

    state = State(np.empty(0), [np.eye(4) for _ in scans], [None] * len(pairs))

    def run(stages, coarser, probing, exponents):
        for stage in stages:
            level = Level(inside, zooms, size, stage, axes)
            models = [ScanModel(scan, level) for scan in scans]
            if coarser is None:
                state.field = level.mean_at_nodes(start([model.unmoved for model in models], level.zooms)) * (tuning.OT_START or not probing)
            else:
                state.field = transform(coarser.at(level.nodes), state.field)
            state.gains = [Gain(level, gain, probing, e) for gain, e in zip(state.gains, exponents)]
            state.extra = stage.free
            descend(state, stage, models, pairs, Prior(level, mm_per_hz, state.gains[0].exponent), (anchor, gauge / np.linalg.norm(gauge)), threshold)
            coarser = level
            from ..space.rigid import rigid_parameters
            tuning.LOG.append(f"{state.gains[0].exponent:.2f}/{np.degrees(np.linalg.norm(rigid_parameters(state.motions[1])[:3])):.2f}")
        return level

    level = None
    for stage in tuning.PROBE:
        level = run([stage], level, True, [None] * len(pairs))
        if state.gains[0].exponent < 0.1:
            break
    low, high = tuning.KAPPA_RAMP
    exponents = [float(np.clip((gain.exponent - low) / (high - low), 0, 1)) * tuning.KAPPA_TOP for gain in state.gains]
    if exponents[0] < 0.5:
        state.gains = [None] * len(pairs)
        level = run(tuning.RESTART, None, False, exponents)
    level = run(tuning.STAGES if exponents[0] < 0.5 else tuning.GE_STAGES, level, False, exponents)
    field = transform(level.at(centres), state.field)
    from ..space.separable import interpolation_matrix
    g = transform([interpolation_matrix(c, n) for c, n in zip(centres, level.centres)], state.g)
    return Refinement(field, state.motions, state.spread, state.last_step < tuning.CONVERGED_STEP, g)


def normalised(scan: GridScan, box) -> GridScan:
    """In units of the tissue level, less the noise floor, which the field does not move."""
    level = tissue_level(scan.data)
    power = np.square(scan.data[box] / np.float32(level)) - np.float32((noise_floor(scan.data) / level) ** 2)
    data = np.sqrt(np.clip(power, 0, np.inf, out=power), out=power)
    return replace(scan, data=data, coverage=None if scan.coverage is None else scan.coverage[box].copy())


def gain_towards(first: GridScan, scan: GridScan) -> np.float32:
    """Distortion conserves signal, so the sums over the shared field of view give the gain."""
    shared = np.float32(1) if scan.coverage is None else scan.coverage
    return np.float32((first.data * shared).sum() / max((scan.data * shared).sum(), 1e-6))


def descend(state, stage, models, pairs, prior, gauge, threshold) -> None:
    """Take Gauss-Newton steps on one level, and update ``state``."""
    level = models[0].level
    voxels_per_hz = max(abs(model.unmoved.voxels_per_hz) for model in models)
    for count in range(stage.steps):
        if count <= stage.motion_steps:
            for model, motion in list(zip(models, state.motions, strict=True))[count > 0 :]:
                model.place(motion, state.field)
        faces = {axis: transform(maps, state.field) for axis, maps in level.at_faces.items()}
        sides = [model.correct(faces[model.scan.axis]) for model in models]
        comparisons = [Comparison(sides[a], sides[b], gain, threshold) for (a, b), gain in zip(pairs, state.gains, strict=True)]
        tissue_share = level.mean_at_nodes(comparisons[0].tissue.astype(np.float32))
        weight = float(np.count_nonzero(comparisons[0].tissue))
        prior.reweigh(state.field, tissue_share)

        moving = count < stage.motion_steps
        n = 2 * len(pairs) + 6 * (len(models) - 1) * moving
        values, precision, columns = np.zeros(n), np.zeros((n, n)), []
        for number, (pair, comparison) in enumerate(zip(pairs, comparisons, strict=True)):
            own = {2 * number: comparison.columns[0], 2 * number + 1: comparison.columns[1]}
            values[2 * number : 2 * number + 2] = comparison.gain.couplings
            precision[2 * number, 2 * number] = tuning.KAPPA * weight
            precision[2 * number + 1, 2 * number + 1] = tuning.BETA * weight
            for scan, factor, sign in zip(pair, comparison.factors, (1, -1), strict=True):
                if moving and scan:
                    at = 2 * len(pairs) + 6 * (scan - 1)
                    own |= enumerate(motion_derivatives(level, sides[scan], factor, comparison.mean, sign * comparison.root, faces[sides[scan].scan.axis]), at)
                    part = slice(at, at + 6)
                    values[part], precision[part, part] = motion_precision(state.motions[scan], level, weight, state.extra)
            columns.append(own)
        if moving:
            at = 2 * len(pairs) + 6 * (gauge[0] - 1) + 3
            precision[at : at + 3, at : at + 3] += np.outer(gauge[1], gauge[1]) * weight * 1e2 * (200 / level.size) ** 2
        folds = [FoldPenalty(side) for side in sides]
        system = NormalEquations(level, comparisons, folds, Nuisance(values, precision, columns), prior, state.field)
        step = conjugate_gradients(system, system.right_side, Preconditioner(level, comparisons, prior, tissue_share), stage.iterations)
        change = system.nuisance_step(step)
        voxels = step * np.float32(voxels_per_hz)
        step /= np.sqrt(1 + np.square(voxels / tuning.LONGEST_STEP))
        system.step_gains(step, change)
        for number, gain in enumerate(state.gains):
            gain.couplings = gain.couplings + change[2 * number : 2 * number + 2].clip(-0.3, 0.3)
        if moving:
            for scan in range(1, len(models)):
                at = 2 * len(pairs) + 6 * (scan - 1)
                state.motions[scan] = moved(state.motions[scan], change[at : at + 6], level)
        state.field = state.field + step
        state.spread = comparisons[0].spread
        state.g = np.tanh(comparisons[0].total_gain)
        state.last_step = float(np.average(np.abs(voxels), weights=tissue_share + 1e-6))
        if tuning.DEBUG:
            from ..space.rigid import rigid_parameters
            g = state.gains[0]; p = rigid_parameters(state.motions[1])
            print(level.shape, state.field.shape, f"step {state.last_step:.3f} spread {state.spread:.3f} loss {np.sqrt(np.mean(g.loss**2)):.3f} sh {np.abs(g.shading[1:]).max():.3f}", f'k {g.exponent:.2f}',g.couplings.round(2)[1], np.degrees(p[:3]).round(2), p[3:].round(2))
        if state.last_step < tuning.SETTLED_STEP:
            break
