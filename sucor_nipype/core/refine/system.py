"""The normal equations of one Gauss-Newton step, with the gains and the motion eliminated."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..space.separable import transform
from ..space.types import Array
from . import tuning
from .comparison import Comparison
from .forward import Corrected
from .level import Level
from .prior import Prior


class FoldPenalty:
    """Cubic in the Jacobian's shortfall, at the few voxels of a scan that are close to folding."""

    def __init__(self, side: Corrected) -> None:
        self.axis, rate = side.scan.axis, np.float32(side.scan.voxels_per_hz)
        flat = np.flatnonzero(side.jacobian < tuning.FOLD_ONSET)
        voxels = np.unravel_index(flat, side.jacobian.shape)
        self.lower = np.asarray(np.ravel_multi_index(voxels, side.at_faces.shape))
        self.upper = self.lower + int(np.prod(side.at_faces.shape[self.axis + 1 :]))
        shortfall = tuning.FOLD_ONSET - side.jacobian[voxels]
        self.stiffness = tuning.FOLD_STIFFNESS * shortfall * rate**2
        self.force = -tuning.FOLD_STIFFNESS * shortfall**2 / 2 * rate

    def add_pull(self, pulls: dict[int, Array], faces: dict[int, Array] | None) -> None:
        if faces is None:
            push = self.force
        else:
            push = self.stiffness * (faces[self.axis].take(self.upper) - faces[self.axis].take(self.lower))
        flat = pulls[self.axis].reshape(-1)
        flat[self.upper] += push
        flat[self.lower] -= push


@dataclass(frozen=True)
class Nuisance:
    """A few parameters fitted beside the field, with a Gaussian prior about zero.

    ``columns`` has, for each comparison, the residual's change with each parameter that it feels.
    """

    values: Array
    precision: Array
    columns: list[dict[int, Array]]


class NormalEquations:
    def __init__(self, level: Level, comparisons: Sequence[Comparison], folds, nuisance: Nuisance, prior: Prior, field: Array) -> None:
        self.level, self.comparisons, self.folds, self.prior, self.nuisance = level, comparisons, folds, prior, nuisance
        count = len(nuisance.values)
        normal, self.nuisance_gradient = nuisance.precision.copy(), nuisance.precision @ nuisance.values
        self.coupling = np.zeros((count, field.size), np.float32)
        pulls = self.no_pulls()
        for comparison, columns in zip(comparisons, nuisance.columns, strict=True):
            residual = comparison.gain.unexplained(comparison.residual, with_prior=True)
            comparison.add_pull(residual, pulls)
            for index, column in columns.items():
                left = comparison.gain.unexplained(column)
                self.nuisance_gradient[index] += np.vdot(column, residual)
                normal[index, list(columns)] += [np.vdot(left, other) for other in columns.values()]
                own = self.no_pulls()
                comparison.add_pull(left, own)
                self.coupling[index] += self.to_nodes(own).ravel()
        for fold in folds:
            fold.add_pull(pulls, None)
        self.inverse = np.linalg.inv(normal + np.diag(1e-4 * np.diag(normal) + 1e-3))
        self.right_side = self.through_nuisance(self.nuisance_gradient).reshape(field.shape) - self.to_nodes(pulls) - prior(field)

    def no_pulls(self) -> dict[int, Array]:
        shape = self.level.shape
        return {axis: np.zeros(np.add(shape, np.arange(3) == axis), np.float32) for axis in self.level.pe_axes}

    def to_nodes(self, pulls: dict[int, Array]) -> Array:
        parts = [transform(self.level.from_faces[axis], pull) for axis, pull in pulls.items()]
        return sum(parts[1:], parts[0])

    def on_faces(self, field: Array) -> dict[int, Array]:
        return {axis: transform(maps, field) for axis, maps in self.level.at_faces.items()}

    def through_nuisance(self, values: Array) -> Array:
        return np.dot((self.inverse @ values).astype(np.float32), self.coupling)

    def __call__(self, direction: Array) -> Array:
        faces, pulls = self.on_faces(direction), self.no_pulls()
        for comparison in self.comparisons:
            comparison.add_pull(comparison.gain.unexplained(comparison.response(faces)), pulls)
        for fold in self.folds:
            fold.add_pull(pulls, faces)
        product = self.prior(direction)
        product += self.to_nodes(pulls)
        product -= self.through_nuisance(self.coupling @ direction.ravel()).reshape(direction.shape)
        return product

    def nuisance_step(self, step: Array) -> Array:
        """The change of the other parameters that goes with a change of the field."""
        return -self.inverse @ (self.nuisance_gradient + self.coupling @ step.ravel())

    def step_gains(self, step: Array, change: Array) -> None:
        faces = self.on_faces(step)
        for comparison, columns in zip(self.comparisons, self.nuisance.columns, strict=True):
            residual = comparison.residual + comparison.response(faces)
            for index, column in columns.items():
                residual += np.float32(change[index]) * column
            comparison.gain.step(residual)
