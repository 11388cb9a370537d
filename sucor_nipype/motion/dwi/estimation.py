"""Fitting the head motion, the eddy currents and the outlier slices of diffusion runs."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from itertools import islice, product
from typing import Any

import numpy as np
from nibabel.affines import from_matvec

from ...core.parallel import each, together
from ...core.registration.contrast import coarse_offset, fine_offset
from ...core.solvers import conjugate_gradients
from ...core.space.image import EpiImage, Image
from ...core.space.polynomials import monomial_forms
from ...core.space.rigid import centre_of, rigid_about
from ...core.space.types import Array
from ...core.tissue.masking import brain_mask
from ...core.tissue.statistics import diameter
from ...transforms.resampling import unwarp
from . import tuning
from .equations import (
    EDDY,
    GAIN,
    PARAMETERS,
    RIGID,
    Basis,
    Equations,
    normal_equations,
    parameter_maps,
)
from .level import DownsampledRun, Level
from .outliers import find_outliers, z_scores
from .prediction import GaussianProcess, expected_means, kernels, predictors
from .prior import Prior
from .table import DiffusionFit, DiffusionRun, GradientTable

Progress = Callable[[Iterable[Any]], Iterable[Any]]


def fit_diffusion(
    runs: Sequence[DiffusionRun], reference: int, progress: Progress = iter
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
    model = Model(runs, reference)
    for number, (across, smoothing, count, steps) in enumerate(progress(tuning.LEVELS), 1):
        finest, voxel = number == len(tuning.LEVELS), 2 * model.radius / across
        shrunk = model.shrunk if finest else [run.shrunk(voxel) for run in model.shrunk]
        sigma = smoothing * max(voxel, shrunk[0].field.zooms.min())
        level = Level(shrunk, model.brain, sigma, count)
        basis = Basis((level.points[:3] - model.centre[:, None]) / model.radius)
        for _ in range(steps):
            level.correct(*model.transforms())
            if finest and model.screened:
                model.detect_outliers(level)
            if model.step(level, basis, finest) < tuning.SETTLED * sigma:
                break
        if not finest:
            model.update_directions(level)
    return model.fits()


class Model:
    """The parameters of all volumes. Lengths are in units of the object's radius."""

    def __init__(self, runs: Sequence[DiffusionRun], reference: int) -> None:
        self.runs, self.table = runs, GradientTable.joined([run.table for run in runs])
        first, table = runs[0], self.table
        b0 = next(islice(first.volumes(), reference, None)).clip(0)
        head = unwarp(EpiImage(b0, first.field.affine, first.encoding), first.field, np.eye(4))
        self.radius = diameter(head) / 2
        mask = brain_mask(head, 2 * self.radius)
        self.brain, self.centre = (
            Image(mask.astype("f4"), head.affine),
            centre_of(mask, head.affine),
        )
        self.shrunk = [
            DownsampledRun.of(run, 2 * self.radius / tuning.LEVELS[-1][0]) for run in runs
        ]
        self.scales = np.concatenate(
            [self.normalise(*p) for p in zip(self.shrunk, runs, strict=True)]
        )

        self.screened = table.count_directions() >= tuning.MIN_DIRECTIONS
        self.prior = Prior(table, reference)
        self.parameters, self.uncertainty = np.zeros((len(table.bvals), PARAMETERS)), 0.05
        self.previous = self.parameters
        self.per_hz = np.array([run.encoding.in_world(run.field.affine) for run in runs])[
            table.runs
        ]
        self.maps = parameter_maps(self.per_hz / np.linalg.norm(self.per_hz, axis=1, keepdims=True))
        kinds = np.flatnonzero(~table.weighted), np.flatnonzero(table.weighted)
        self.processes = [(kind, GaussianProcess(table[kind])) for kind in kinds if len(kind) > 1]
        self.outliers = [np.zeros(len(runs[run].groups), bool) for run in table.runs]
        self.deviations = [np.zeros((2, len(dark))) for dark in self.outliers]
        self.mirrors = np.tile(np.eye(3), (len(runs), 1, 1))

    def normalise(self, shrunk: DownsampledRun, run: DiffusionRun) -> Array:
        """Divide the volumes by the brain's mean that their b-value leads one to expect, and return
        that."""
        share = np.asfortranarray(self.brain.on_grid(shrunk.field.affine, shrunk.field.data.shape))
        sums = each(lambda data: np.sum(share * data), shrunk.volumes)
        scales = expected_means(run.table.bvals, np.array(sums) / (share.sum() + 1e-9))
        for index, scale in enumerate(scales):
            shrunk.volumes[index] = shrunk.volumes[index] / scale
        return scales

    def transforms(self) -> tuple[Array, Array]:
        """Each volume's motion, and its eddy-current field as a quadratic form in Hz."""
        in_mm = self.parameters[:, RIGID] * np.repeat([1, self.radius], 3)
        starts = np.array([run.start for run in self.runs])[self.table.runs]
        motions = starts @ [rigid_about(row, self.centre) for row in in_mm]
        to_unit = from_matvec(np.eye(3) / self.radius, -self.centre / self.radius)
        hertz = (
            self.parameters[:, EDDY] * self.radius / np.linalg.norm(self.per_hz, axis=1)[:, None]
        )
        return motions, np.tensordot(hertz, to_unit.T @ monomial_forms() @ to_unit, 1)

    def covariance(self) -> Array:
        covariance = np.eye(len(self.parameters))
        for kind, process in self.processes:
            covariance[np.ix_(kind, kind)] = process.covariance()
        return covariance

    def detect_outliers(self, level: Level) -> None:
        """Find the outliers, and replace them. Those known so far are kept from the prediction."""
        motions, weights = self.transforms()[0], predictors(self.covariance())
        precision = np.diag(np.linalg.inv(self.covariance()))
        observed = level.stack.take(level.inner, axis=1)
        level.replace(motions, self.outliers, weights)
        found = level.losses(motions, observed, weights)
        for (kind, _), (number, run) in product(self.processes, enumerate(self.runs)):
            if len(own := kind[self.table.runs[kind] == number]):
                losses, evidence, squares = np.array([found[index] for index in own]).swapaxes(0, 1)
                evidence = evidence * precision[own, None]
                dark, deviations = find_outliers(losses, evidence, run.groups)
                squared = z_scores(squares - np.median(squares, axis=0), evidence)
                for row, index in enumerate(own):
                    self.outliers[index] = dark[row]
                    self.deviations[index] = np.array([deviations[row], squared[row]])
        level.replace(motions, self.outliers, weights)

    def step(self, level: Level, basis: Basis, finest: bool) -> float:
        """One Gauss-Newton step, and its mean length in mm."""
        samples = level.sample()
        samples[1:] *= np.float32(self.radius)
        samples *= np.exp(self.parameters[:, GAIN, None], dtype=np.float32)
        (contrast, offset, precision), *systems = together(
            partial(self.offset_from_b0, level, finest),
            *(partial(normal_equations, kind, samples, p, basis) for kind, p in self.processes),
        )
        # The prior's scales follow the fit, and would shrink a jerk that only this offset shows.
        jerk = max(float(np.mean(np.square(offset)) - 1 / (precision.mean() + 1e-12)), 0)
        precisions = self.prior.precisions(self.parameters, self.uncertainty, jerk)
        gradient = np.einsum("kvw,wk->vk", precisions, self.parameters)
        precisions[RIGID] += precision[:, None, None] * np.outer(contrast, contrast)
        gradient[:, RIGID] -= np.outer(contrast, offset * precision)
        step = solve(systems, self.maps, precisions, gradient)
        lengths = np.linalg.norm(step[:, :GAIN], axis=1) * self.radius / 2
        step *= np.minimum(1, 1.5 * level.sigma / (lengths[:, None] + 1e-12))
        # The Hessian is approximate. A step that undoes part of the last one shows by how much.
        overshoot = -np.vdot(step, self.previous) / (np.vdot(self.previous, self.previous) + 1e-30)
        step /= 1 + np.clip(overshoot, 0, 2)
        self.parameters, self.previous = self.parameters + step, step
        self.uncertainty = float(np.mean(lengths)) / self.radius
        return float(np.mean(lengths))

    def offset_from_b0(self, level: Level, finest: bool) -> tuple[Array, Array, Array]:
        """The mean weighted volume against the mean b=0: their weights, offset and precision."""
        weighted = self.table.weighted
        if weighted.all() or not weighted.any():
            return np.zeros(len(weighted)), np.zeros(6), np.zeros(6)
        shares = ~weighted / (~weighted).sum(), weighted / weighted.sum()
        b0, mean = (level.image(share.astype("f4") @ level.stack) for share in shares)
        brain = self.brain.on_grid(level.grid.affine, level.shape)
        measure = fine_offset if finest else coarse_offset
        found = measure(b0, mean, brain, level.sigma, self.centre, self.radius)
        return shares[1] - shares[0], *found

    def update_directions(self, level: Level) -> None:
        """Rotate the table with the head, and see if a run's is the first one's mirror image."""
        if not self.screened:
            return
        (kind, process), motions = self.processes[-1], self.transforms()[0]
        values = level.sample()[0, kind].astype(float)
        moments = values @ values.T / values.shape[1]

        def misfit(mirrors: Array) -> float:
            directions = (mirrors[self.table.runs] @ self.table.directions[..., None])[..., 0]
            table = replace(self.table, directions=directions).in_head(motions)
            process.kernels = kernels(table[kind])
            return process.misfit(moments)

        for number, run in list(enumerate(self.runs))[1:]:
            axes = (run.field.affine[:3, :3] / run.field.zooms).T
            trials = np.tile(self.mirrors, (4, 1, 1, 1))
            trials[:, number] = [
                np.eye(3) - 2 * np.outer(axis, axis) for axis in (np.zeros(3), *axes)
            ]
            handicap = tuning.MIRROR_MARGIN * np.count_nonzero(run.table.directed)
            self.mirrors = trials[np.argmin([*map(misfit, trials)] + handicap * np.r_[0, 1, 1, 1])]
        misfit(self.mirrors)

    def fits(self) -> list[DiffusionFit]:
        (motions, eddy), covariance, fits = self.transforms(), self.covariance(), []
        for number, mirror in enumerate(self.mirrors):
            own = np.flatnonzero(self.table.runs == number)
            weights = predictors(covariance[np.ix_(own, own)])
            outliers = np.array([self.outliers[index] for index in own])
            outliers &= weights.any(axis=1, keepdims=True)  # else nothing could replace them
            deviations, squared = np.array([self.deviations[index] for index in own]).swapaxes(0, 1)
            found = outliers, deviations, squared, self.scales[own], weights
            mirrored = bool(np.linalg.det(mirror) < 0)
            fits.append(DiffusionFit(motions[own], eddy[own], *found, self.screened, mirrored))
        return fits


def solve(systems: Sequence[Equations], maps: Array, precisions: Array, gradient: Array) -> Array:
    """The (volumes, 17) step. Each parameter's own equations are the preconditioner."""
    blocks = precisions.copy()
    for system in systems:
        own = maps[system.volumes]
        gradient[system.volumes] += np.einsum("vak,va->vk", own, system.gradient)
        for coupling, spatial in zip(system.couplings, system.spatials, strict=True):
            products = own.transpose(2, 0, 1) @ spatial @ own.transpose(2, 1, 0)
            blocks[:, system.volumes[:, None], system.volumes] += coupling * products
    inverses = np.linalg.inv(blocks)

    def by_parameter(matrices: Array, step: Array) -> Array:
        return np.asarray((matrices @ step.T[..., None])[..., 0].T)

    def hessian_product(step: Array) -> Array:
        product, shapes = by_parameter(precisions, step), (maps @ step[..., None])[..., 0]
        by_shape = np.zeros_like(shapes)
        for system in systems:
            terms = system.couplings @ shapes[system.volumes] @ system.spatials
            by_shape[system.volumes] = terms.sum(axis=0)
        return np.asarray(product + (by_shape[:, None] @ maps)[:, 0])

    return conjugate_gradients(
        hessian_product, partial(by_parameter, inverses), -gradient, 150, 1e-3
    )
