"""The gain between two scans: smooth shading, and the signal that one of them lost."""

from __future__ import annotations

from itertools import product

import numpy as np

from ..space.separable import blur, linear_matrix, transform, transposed
from ..space.types import Array
from . import tuning
from .level import Level


class Gain:
    """Half the log of one scan's brightness over another's, on a coarse grid of tents.

    It is a polynomial, ``shading``, plus ``loss``, which has a value at each tent.
    """

    def __init__(self, level: Level, coarser: Gain | None, probing: bool, exponent: float) -> None:
        self.probing = probing
        voxels = np.array(level.shape)
        spacing = tuning.GAIN_SPACING * np.median(level.zooms)
        self.shape = np.clip(np.round(voxels * level.zooms / spacing), np.minimum(voxels, 3), voxels).astype(int)
        self.to_voxels = [None if n == m else linear_matrix(n, m) for n, m in zip(self.shape, voxels, strict=True)]
        self.from_voxels = transposed(self.to_voxels)
        self.steps = voxels * level.zooms / self.shape * tuning.UNITS_PER_OBJECT / level.size
        x, y, z = np.meshgrid(
            *(((np.arange(n) + 0.5) / n * 2 - 1) * e / level.size for n, e in zip(self.shape, voxels * level.zooms, strict=True)),
            indexing="ij", sparse=True,
        )
        D = tuning.SHADING_DEGREE
        powers = [p for p in product(range(D + 1), repeat=3) if sum(p) <= D]
        self.terms = np.array([(x**a * y**b * z**c).ravel() for a, b, c in powers], np.float32)
        if coarser is None:
            self.shading = np.zeros(len(powers), np.float32)
            self.loss = np.zeros(self.shape, np.float32)
            self.couplings = np.zeros(2)
            self.exponent, self.number = tuning.KAPPA_START, 0
        else:
            self.shading, self.couplings = coarser.shading, coarser.couplings
            self.loss = transform([linear_matrix(*pair) for pair in zip(coarser.shape, self.shape, strict=True)], coarser.loss)
            self.exponent, self.number = coarser.exponent, coarser.number + 1
        self.count = 0
        if exponent is not None:
            self.exponent = exponent

    def on_voxels(self) -> Array:
        return transform(self.to_voxels, self.loss + (self.shading @ self.terms).reshape(self.shape))

    def reweigh(self, regressor: Array, stretch, trust) -> None:
        """Prepare a step, given the weighted residual's change with the gain."""
        self.regressor = regressor
        self.strength = strength = transform(self.from_voxels, np.square(regressor))
        self.trust = transform(self.from_voxels, trust.clip(0, 1))
        self.stretch = transform(self.from_voxels, stretch * trust.clip(0, 1)) / (self.trust + np.float32(1e-3))
        reach = [tuning.GAIN_REACH] * 3
        self.extra = tuning.GAIN_LOOSE ** 2 * self.probing + tuning.GAIN_START**2 * (self.number == 0)
        variance = tuning.GAIN_OWN * blur(np.square(self.loss), reach) + np.float32(tuning.GAIN_FLOOR**2 + self.extra + (tuning.GAIN_KAPPA * self.exponent)**2)
        if tuning.GAIN_STRETCH:
            variance += blur(np.square(self.stretch), reach) * np.float32((tuning.GAIN_STRETCH * self.exponent)**2)
        self.precision = np.float32(tuning.GAIN_STIFFNESS * np.prod(self.steps)) / variance
        self.give = 1 / (strength + self.precision)
        self.held = self.precision * self.give
        self.taken = 1 - self.held
        self.shading_precision = np.full(len(self.terms), tuning.SHADING_STIFFNESS * 1e3, np.float32) 
        self.shading_precision /= np.float32(np.mean(np.square(self.shading[1:])) + 1e-6 + self.extra + tuning.SHADING_START**2 * (self.number == 0))
        self.shading_precision[0] = 1e-3
        normal = (self.terms * (strength * self.held).ravel()) @ self.terms.T
        self.shading_inverse = np.linalg.inv(normal.astype(float) + np.diag(self.shading_precision)).astype(np.float32)

    def fit(self, residual: Array, with_prior: bool) -> tuple[Array, Array, Array]:
        """The changes of shading and loss, and their sum, that best explain a weighted residual."""
        pull = transform(self.from_voxels, self.regressor * residual)
        force = self.terms @ (pull * self.held).ravel()
        if with_prior:
            back = self.precision * self.loss
            force += self.terms @ (back * self.taken).ravel() - self.shading_precision * self.shading
            pull = pull - back
        shading = self.shading_inverse @ force
        smooth = (shading @ self.terms).reshape(self.shape)
        total = pull * self.give + smooth * self.held
        return shading, total - smooth, total

    def unexplained(self, residual: Array, with_prior: bool = False) -> Array:
        """What the best change of gain would leave of a weighted residual."""
        explained = transform(self.to_voxels, self.fit(residual, with_prior)[2])
        explained *= self.regressor
        return np.subtract(residual, explained, out=explained)

    def step(self, residual: Array) -> None:
        shading, loss, total = self.fit(residual, True)
        left = (transform(self.from_voxels, self.regressor * residual) - total * self.strength) / (self.strength + np.float32(1e-2) * self.strength.max())
        self.shading = self.shading + shading
        self.loss = np.clip(self.loss + loss.clip(-0.7, 0.7), -2.5, 2.5)
        self.count += 1
        if self.probing and (self.number or self.count >= tuning.KAPPA_WAIT):
            design = np.vstack([self.stretch.ravel(), self.terms[: 1] if not tuning.KAPPA_TERMS else self.terms])
            smooth = (self.shading @ self.terms).reshape(self.shape)
            weighted = design * self.trust.ravel()
            normal = (weighted @ design.T).astype(float)
            normal += np.eye(len(normal)) * 1e-6 * self.trust.sum() + 1e-9
            normal[0, 0] += tuning.KAPPA_DAMP**2 * self.trust.sum()
            fit = np.linalg.solve(normal, weighted @ (self.loss + smooth + tuning.LEFT * left).ravel())
            new = float(np.clip(self.exponent + fit[0], 0, tuning.KAPPA_MOST))
            self.loss = self.loss - np.float32(new - self.exponent) * self.stretch
            self.exponent = new
            self.history = getattr(self, "history", []) + [round(new, 2)]
