"""Two corrected scans compared: the weighted residual, and how it changes with the field."""

from __future__ import annotations

import numpy as np

from ..space.columns import cut
from ..space.separable import blur
from ..space.types import Array
from ..tissue.levels import robust_spread, sample
from . import tuning
from .forward import Corrected
from .gain import Gain, Tents
from .level import Faces


class Comparison:
    """The residual ``(1 - g) first - (1 + g) second`` for the imbalance ``g = tanh(gain)``.

    It is weighted by ``root``, the root of the trust in each voxel.
    """

    def __init__(
        self,
        sides: tuple[Corrected, Corrected],
        gain: Gain,
        tents: Tents,
        threshold: float,
        onset: float,
        share: float,
    ) -> None:
        self.sides = first, second = sides
        jacobians = [np.clip(side.jacobian, 0.05, 1.95) for side in sides]
        total = tents.spread(gain.loss + tents.polynomial(gain.shading))
        if gain.exponent:
            total += np.float32(gain.exponent) * self.stretch()
        if gain.contrast:
            total += np.float32(gain.contrast) * self.brightness()
        self.imbalance = np.tanh(total, out=total)
        shares = 1 - self.imbalance, 1 + self.imbalance
        self.matched = a, b = first.voxels * shares[0], second.voxels * shares[1]
        self.residual = a - b
        self.mean = (a + b) * np.float32(0.5)
        self.tissue = self.mean > threshold
        self.spread, self.root = self.trust(np.minimum(*jacobians), onset)
        self.root *= share**0.5
        self.residual *= self.root

        # The stretched scan stands for the signal, since the compressed one is the noisier.
        rates = [np.float32(side.scan.voxels_per_hz) for side in sides]
        lean = abs(rates[0]) * jacobians[1]
        lean /= lean + abs(rates[1]) * jacobians[0]
        self.regressor = (b + lean * (a - b)) * (2 * self.root)

        self.factors = shares[0] * self.root, -shares[1] * self.root
        self.slopes: dict[int, tuple[Array, Array]] = {}
        for index in np.flatnonzero(rates):
            side, factor = sides[index], self.factors[index] * rates[index]
            lower = side.at_faces[cut(side.scan.axis, None, -1)] * factor
            upper = side.at_faces[cut(side.scan.axis, 1, None)] * factor
            if gain.exponent:
                rate = np.float32((0.5 - index) * rates[index] * gain.exponent)
                through_gain = self.regressor * rate / jacobians[index]
                lower -= through_gain
                upper -= through_gain
            if side.scan.axis in self.slopes:
                lower += self.slopes[side.scan.axis][0]
                upper += self.slopes[side.scan.axis][1]
            self.slopes[side.scan.axis] = lower, upper

    def stretch(self) -> Array:
        first, second = (np.clip(side.jacobian, 0.05, 1.95) for side in self.sides)
        return np.log(first / second) * np.float32(0.5)

    def brightness(self) -> Array:
        return np.clip((self.sides[0].voxels + self.sides[1].voxels) / 2 - 1, -1, 2)

    def trust(self, tightest: Array, onset: float) -> tuple[float, Array]:
        """The residual's usual size, and the root of a weight: low in pile-up and at misfits."""
        weight = 1 / (1 + tuning.PILE_UP_DISTRUST * np.square(1 / tightest.clip(0, 1) - 1))
        for side in self.sides:
            if side.scan.coverage is not None:
                weight *= side.scan.coverage
        usable = sample(self.tissue, 20_000) & (sample(weight, 20_000) > 0.5)
        spread = max(robust_spread(sample(self.residual, 20_000)[usable]), tuning.LEAST_SPREAD)
        misfit = blur(np.square(self.residual), [1, 1, 1])
        misfit *= onset**-2
        misfit += spread**2
        weight /= misfit
        return spread, np.sqrt(weight, out=weight)

    def misfit(self) -> float:
        """The mean absolute difference, unweighted so that rival fits can be compared."""
        return float(np.abs(sample(self.matched[0]) - sample(self.matched[1])).mean())

    def response(self, faces: Faces) -> Array:
        """The residual's change for a change of the field."""
        parts = []
        for axis, (lower, upper) in self.slopes.items():
            part = upper * faces[axis][cut(axis, 1, None)]
            part -= lower * faces[axis][cut(axis, None, -1)]
            parts.append(part)
        return sum(parts[1:], parts[0])

    def add_pull(self, values: Array, pulls: Faces) -> None:
        """Add the transpose of `response` to ``pulls``."""
        for axis, (lower, upper) in self.slopes.items():
            pulls[axis][cut(axis, 1, None)] += upper * values
            pulls[axis][cut(axis, None, -1)] -= lower * values
