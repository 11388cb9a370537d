"""The parameters of a diffusion fit, and the steps that change them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain, islice

import numpy as np
from nibabel.affines import apply_affine, from_matvec

from ...core.parallel import each, together
from ...core.space.image import EpiImage, Image
from ...core.space.polynomials import monomial_forms
from ...core.space.rigid import centre_of, rigid_about, rigid_parameters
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
from .offsets import ContrastOffsets
from .outliers import plain_dropouts
from .prediction import GaussianProcess, expected_means, kernels, predictors
from .prior import Prior
from .screening import Screening
from .solver import solve
from .table import DiffusionFit, DiffusionRun, GradientTable


class Model:
    """The parameters of all volumes. Lengths are in units of the object's radius."""

    def __init__(
        self, runs: Sequence[DiffusionRun], reference: int, degrees_of_freedom: int
    ) -> None:
        self.runs, self.table = runs, GradientTable.joined([run.table for run in runs])
        first, table = runs[0], self.table
        b0 = next(islice(first.volumes(), reference, None)).clip(0)
        head = unwarp(EpiImage(b0, first.field.affine, first.encoding), first.field, np.eye(4))
        self.radius = diameter(head) / 2
        mask = brain_mask(head, 2 * self.radius).astype(np.float32)
        self.centre, covered = centre_of(mask, head.affine), np.ones_like(mask)
        for run in runs[1:]:
            covered *= run.field.moved(np.linalg.inv(run.start)).covers(head.affine, mask.shape)
        self.brain, self.covered = Image(mask * covered, head.affine), Image(covered, head.affine)

        coarsest, finest = (2 * self.radius / tuning.LEVELS[n][0] for n in (0, -1))
        self.shrunk, self.coarse = [DownsampledRun.of(run, finest) for run in runs], []
        scales, means, dropouts = zip(*map(self.normalise, self.shrunk, runs), strict=True)
        for shrunk, slices, run in zip(self.shrunk, dropouts, runs, strict=True):
            self.coarse.append(shrunk.filled(slices, run.table.weighted).shrunk(coarsest))
        self.scales, self.means = np.concatenate(scales), np.concatenate(means)
        self.screening = Screening(runs, table, [*chain(*dropouts)])

        per_hz = np.array([run.encoding.in_world(run.field.affine) for run in runs])[table.runs]
        self.per_hz, self.mm_per_hz = per_hz, np.linalg.norm(per_hz, axis=1, keepdims=True)
        self.maps = parameter_maps(per_hz / self.mm_per_hz)
        self.offsets = ContrastOffsets(
            table, self.scales, per_hz / self.mm_per_hz, self.brain, self.centre, self.radius
        )
        self.prior = Prior(table, reference, self.offsets, degrees_of_freedom)
        self.parameters, self.uncertainty = np.zeros((len(table.bvals), PARAMETERS)), 0.05
        self.previous, self.reference = np.zeros_like(self.parameters), reference
        blocks = self.prior.blocks
        kinds = (block[table.weighted[block] == kind] for kind in (0, 1) for block in blocks)
        self.processes = [(kind, GaussianProcess(table[kind])) for kind in kinds if len(kind) > 1]
        self.mirrors = np.tile(np.eye(3), (len(runs), 1, 1))
        self.has_directions = table.count_directions() >= tuning.MIN_DIRECTIONS

    def normalise(self, shrunk: DownsampledRun, run: DiffusionRun) -> tuple[Array, Array, Array]:
        """Divide each volume by the mean that its b-value leads one to expect.

        Those are returned, with the true means and the plain dropouts.
        """
        brain = self.brain.moved(run.start).on_grid(shrunk.grid.affine, shrunk.grid.shape)
        brain = np.asfortranarray(brain)
        sums = np.array(each(lambda data: np.sum(brain * data, axis=(0, 1)), shrunk.volumes))
        dropouts, areas = plain_dropouts(sums, run.table.weighted), brain.sum(axis=(0, 1))
        means = (sums * ~dropouts).sum(axis=1) / (~dropouts @ areas + 1e-9)
        scales = expected_means(run.table.bvals, means)
        for index, scale in enumerate(scales):
            shrunk.volumes[index] = shrunk.volumes[index] / scale
        return scales, means, dropouts

    def transforms(self) -> tuple[Array, Array]:
        """Each volume's motion, and its eddy-current field as a quadratic form in Hz."""
        in_mm = self.parameters[:, RIGID] * np.repeat([1, self.radius], 3)
        starts = np.array([run.start for run in self.runs])[self.table.runs]
        motions = starts @ [rigid_about(row, self.centre) for row in in_mm]
        to_unit = from_matvec(np.eye(3) / self.radius, -self.centre / self.radius)
        hertz = self.parameters[:, EDDY] * self.radius / self.mm_per_hz
        return motions, np.tensordot(hertz, to_unit.T @ monomial_forms() @ to_unit, 1)

    def step(self, level: Level, basis: Basis, finest: bool) -> float:
        """One Gauss-Newton step, and its mean length in mm."""

        def equations(volumes: Array, process: GaussianProcess) -> Equations:
            samples = level.sample(volumes)
            samples[1:] *= np.float32(self.radius)
            samples *= np.exp(self.parameters[volumes, GAIN, None], dtype=np.float32)
            return normal_equations(volumes, samples, process, basis)

        offsets, *systems = together(
            partial(self.offsets.measure, level) if finest else list,
            *(partial(equations, *each) for each in self.processes),
        )
        gradient = self.prior.update(self.parameters, self.uncertainty, offsets)
        step = solve(systems, self.maps, self.prior, gradient) * self.prior.free
        lengths = np.linalg.norm(step[:, :GAIN], axis=1) * self.radius / 2
        step *= np.minimum(1, 1.5 * level.sigma / (lengths[:, None] + 1e-12))
        # The Hessian is approximate. A step that undoes part of the last one shows by how much.
        overshoot = -np.vdot(step, self.previous) / (np.vdot(self.previous, self.previous) + 1e-30)
        step /= 1 + np.clip(overshoot, 0, 2)
        self.parameters, self.previous = self.parameters + step, step
        self.uncertainty = float(np.mean(lengths)) / self.radius
        return float(np.mean(lengths))

    def jump(self, level: Level) -> bool:
        """Move whole contrasts by any clear offsets between them, and say if there were any."""
        jumps = self.offsets.jumps(level)
        self.parameters[:, RIGID] += jumps - jumps[self.reference]
        return bool(jumps.any())

    def correct(self, level: Level) -> None:
        screening = self.screening
        level.correct(*self.transforms(), screening.gains, screening.outliers, self.templates)

    def move_to(self, poses: Mapping[int, Array]) -> None:
        for index, pose in poses.items():
            motion = np.linalg.solve(self.runs[self.table.runs[index]].start, pose)
            shift = apply_affine(motion, self.centre) - self.centre
            self.parameters[index, RIGID] = *rigid_parameters(motion)[:3], *shift / self.radius
        self.previous = np.zeros_like(self.parameters)

    def templates(self) -> Array:
        """Each row weighs the volumes into what one's slices are registered to, or is 0.

        For a b=0 that is the reference, which is sound; among so few, a torn one would mislead.
        """
        weights = self.predictors(self.table.directed & self.has_directions)
        weights[~self.table.weighted, self.reference] = not self.table.weighted[self.reference]
        weights[self.reference] = 0
        return weights

    def screen(self, level: Level) -> None:
        motions = self.transforms()[0]
        for volumes, process in self.processes:
            if self.has_directions or not self.table.weighted[volumes[0]]:
                self.screening.screen(level, motions, volumes, process)

    def update_directions(self, level: Level) -> None:
        """Rotate the table with the head, and see if a run's is the first one's mirror image."""
        if not self.has_directions:
            return
        motions, (volumes, process) = self.transforms()[0], self.processes[-1]

        def in_head(mirrors: Array) -> GradientTable:
            directions = (mirrors[self.table.runs] @ self.table.directions[..., None])[..., 0]
            return replace(self.table, directions=directions).in_head(motions)

        for number, run in list(enumerate(self.runs))[1:]:
            values = level.sample(volumes)[0].astype(float)
            moments, axes = values @ values.T / values.shape[1], run.field.affine[:3, :3]
            trials, misfits = np.tile(self.mirrors, (4, 1, 1, 1)), []
            for trial, axis in zip(trials, (np.zeros(3), *(axes / run.field.zooms).T), strict=True):
                trial[number] = np.eye(3) - 2 * np.outer(axis, axis)
                process.kernels = kernels(in_head(trial)[volumes])
                misfits.append(process.misfit(moments))
            handicap = tuning.MIRROR_MARGIN * np.count_nonzero(self.table.runs[volumes] == number)
            self.mirrors = trials[np.argmin(misfits + handicap * np.r_[0, 1, 1, 1])]
        for volumes, process in self.processes:
            process.kernels = kernels(in_head(self.mirrors)[volumes])

    def predictors(self, among: Array) -> Array:
        """Each row predicts a volume from those others that a mask allows."""
        weights = np.zeros((len(among), len(among)), np.float32)
        for volumes, process in self.processes:
            rows = np.flatnonzero(among[volumes])
            covariance = process.covariance()[np.ix_(rows, rows)]
            weights[np.ix_(volumes[rows], volumes[rows])] = predictors(covariance)
        return weights

    def fits(self, level: Level) -> list[DiffusionFit]:
        (motions, eddy), table, fits = self.transforms(), self.table, []
        joint = self.predictors(table.runs >= 0)
        screened = joint.any(axis=1) & (self.has_directions | ~table.weighted)
        scales = self.scales / self.screening.gains
        for number, mirror in enumerate(self.mirrors):
            volumes, alone = (
                np.flatnonzero(table.runs == number),
                self.predictors(table.runs == number),
            )
            found = np.array([self.screening.outliers[index] for index in volumes])
            outliers = found & screened[volumes, None]
            deviations = np.array([self.screening.deviations[index] for index in volumes])
            needy = volumes[outliers.any(axis=1) & (len(self.runs) > 1)]
            borrowed = scales[needy, None] * (joint - alone)[needy] @ level.stack
            fits.append(
                DiffusionFit(
                    motions=motions[volumes],
                    within=w.parameters[volumes] if (w := level.within.get(number)) else None,
                    slopes=level.slopes,
                    eddy=eddy[volumes],
                    outliers=outliers,
                    irreplaceable=found & ~outliers,
                    deviations=deviations[:, 0],
                    squared_deviations=deviations[:, 1],
                    scales=scales[volumes],
                    gains=self.means[volumes] / self.scales[volumes],
                    predictors=alone[np.ix_(volumes, volumes)],
                    borrowed=borrowed.reshape(len(needy), *level.shape[::-1]).transpose(0, 3, 2, 1),
                    borrowed_affine=level.grid.affine,
                    screened=self.has_directions,
                    mirrored=bool(np.linalg.det(mirror) < 0),
                )
            )
        return fits
