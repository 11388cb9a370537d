"""Two corrected scans compared: the weighted residual, and how it changes with the field."""

from __future__ import annotations

import numpy as np

from ..space.columns import cut
from ..space.separable import blur
from ..space.types import Array
from ..tissue.levels import robust_spread, sample
from . import tuning
from .forward import Corrected
from .gain import Gain


class Comparison:
    """The residual ``(1 - g) first - (1 + g) second`` for a gain ``g``, times its weight."""

    def __init__(self, first: Corrected, second: Corrected, gain: Gain, threshold: float) -> None:
        self.gain, pair = gain, (first, second)
        jacobians = [np.clip(side.jacobian, 0.05, 1.95) for side in pair]
        rates = [np.float32(side.scan.voxels_per_hz) for side in pair]
        stretch = np.log(jacobians[0] / jacobians[1]) * np.float32(0.5)
        _, beta = gain.couplings.astype(np.float32)
        kappa = np.float32(gain.exponent)
        brightness = np.clip((first.voxels + second.voxels) / 2 - 1, -1, 2)
        self.total_gain = gain.on_voxels() + kappa * stretch + beta * brightness
        g = np.tanh(self.total_gain)
        shares = 1 - g, 1 + g
        a, b = first.voxels * shares[0], second.voxels * shares[1]
        residual = a - b
        self.mean = (a + b) * np.float32(0.5)
        self.tissue = self.mean > threshold

        tightest = np.clip(np.minimum(*jacobians), 0, 1)
        weight = 1 / (1 + tuning.PILE_UP_DISTRUST * np.square(1 / tightest - 1))
        for side in pair:
            if side.scan.coverage is not None:
                weight *= side.scan.coverage
        usable = sample(self.tissue) & (sample(weight) > 0.5)
        self.spread = max(robust_spread(sample(residual)[usable]), tuning.LEAST_SPREAD)
        weight /= blur(np.square(residual), [1, 1, 1]) * np.float32(tuning.OUTLIER_ONSET**-2) + np.float32(self.spread**2)
        self.root = root = np.sqrt(weight)
        self.residual = residual * root

        wa, wb = abs(rates[0]) * jacobians[1], abs(rates[1]) * jacobians[0]
        regressor = (wa * a + wb * b) / (wa + wb) * (2 * root)
        gain.reweigh(regressor, stretch, self.tissue * np.minimum(np.minimum(a, b), 1))
        self.columns = [-regressor * stretch, -regressor * brightness]

        self.factors = shares[0] * root, -shares[1] * root
        self.slopes: dict[int, tuple[Array, Array]] = {}
        for side, factor, rate, sign, jac in zip(pair, self.factors, rates, (1, -1), jacobians, strict=True):
            if rate:
                axis = side.scan.axis
                factor = factor * rate
                through_gain = regressor * np.float32(sign * rate * kappa / 2) / jac
                lower = side.at_faces[cut(axis, None, -1)] * factor - through_gain
                upper = side.at_faces[cut(axis, 1, None)] * factor - through_gain
                if axis in self.slopes:
                    lower += self.slopes[axis][0]
                    upper += self.slopes[axis][1]
                self.slopes[axis] = lower, upper

    def response(self, faces: dict[int, Array]) -> Array:
        """The residual's change for a change of the field on the faces along each axis."""
        parts = []
        for axis, (lower, upper) in self.slopes.items():
            part = upper * faces[axis][cut(axis, 1, None)]
            part -= lower * faces[axis][cut(axis, None, -1)]
            parts.append(part)
        return sum(parts[1:], parts[0])

    def add_pull(self, values: Array, faces: dict[int, Array]) -> None:
        """Add the transpose of `response` to ``faces``."""
        for axis, (lower, upper) in self.slopes.items():
            faces[axis][cut(axis, 1, None)] += upper * values
            faces[axis][cut(axis, None, -1)] -= lower * values
