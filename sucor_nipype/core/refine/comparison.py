"""Two corrected scans compared: the weighted residual, and how it changes with the field."""

from __future__ import annotations

import numpy as np

from ..space.columns import cut
from ..space.separable import blur
from ..space.types import Array
from ..tissue.levels import robust_spread, sample
from . import tuning
from .forward import Corrected
from .gain import Gain, Tents, dephasing, fading
from .level import Faces


class Misfit:
    """A weighted residual, and by PE axis, its slopes with the field on a voxel's two faces."""

    residual: Array
    slopes: dict[int, tuple[Array, Array]]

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


class Comparison(Misfit):
    """The residual ``(1 - g) first - (1 + g) second`` for the imbalance ``g = tanh(gain)``.

    It is weighted by ``root``, the root of the trust in each voxel. See `gain.undimmed`.
    """

    def __init__(
        self,
        sides: tuple[Corrected, Corrected],
        gain: Gain,
        tents: Tents,
        undimmed: Array | None,
        threshold: float,
        share: float,
    ) -> None:
        self.sides = first, second = sides
        rate = 1.0 if undimmed is None else dephasing((first.voxels + second.voxels) / 2, undimmed)
        fades, fade_slopes = zip(*(fading(side.jacobian, rate) for side in sides), strict=True)
        self.delay = (fades[1] - fades[0]) * np.float32(0.5)
        total = tents.spread(gain.loss + tents.polynomial(gain.shading))
        total += np.float32(gain.dimming) * self.delay
        if gain.contrast:
            total += np.float32(gain.contrast) * self.brightness()
        imbalance = np.tanh(total, out=total)
        shares = 1 - imbalance, 1 + imbalance
        a, b = first.voxels * shares[0], second.voxels * shares[1]
        self.residual = a - b
        self.mean = (a + b) * np.float32(0.5)
        self.tissue = self.mean > threshold
        self.measured = np.ones_like(a)
        for side in sides:
            if side.coverage is not None:
                # A voxel that is partly a guess is worth much less than its share.
                self.measured *= np.square(np.square(side.coverage))
        self.misfit = blur(np.square(self.residual) * self.measured, [1, 1, 1])
        self.misfit *= tuning.OUTLIER_ONSET**-2
        jacobians = [np.clip(side.jacobian, 0.05, 1.95) for side in sides]
        self.spread, self.root = self.trust(np.minimum(*jacobians))
        self.root *= share**0.5
        self.residual *= self.root

        # The stretched scan stands for the signal, since the compressed one is the noisier.
        rates = [np.float32(side.scan.voxels_per_hz) for side in sides]
        lean = abs(rates[0]) * jacobians[1]
        lean /= lean + abs(rates[1]) * jacobians[0]
        self.regressor = (b + lean * (a - b)) * (2 * self.root)

        self.factors = shares[0] * self.root, -shares[1] * self.root
        self.slopes = {}
        for index in np.flatnonzero(rates):
            side, factor = sides[index], self.factors[index] * rates[index]
            through_gain = self.regressor * fade_slopes[index]
            through_gain *= np.float32((0.5 - index) * rates[index] * gain.dimming)
            lower, upper = (
                side.at_faces[cut(side.scan.axis, *ends)] * factor - through_gain
                for ends in ((None, -1), (1, None))
            )
            if side.scan.axis in self.slopes:
                lower += self.slopes[side.scan.axis][0]
                upper += self.slopes[side.scan.axis][1]
            self.slopes[side.scan.axis] = lower, upper

    def brightness(self) -> Array:
        return np.clip((self.sides[0].voxels + self.sides[1].voxels) / 2 - 1, -1, 2)

    def trust(self, tightest: Array) -> tuple[float, Array]:
        """The residual's usual size, and the root of a weight: low in pile-up and at misfits."""
        weight = self.measured / (
            1 + tuning.PILE_UP_DISTRUST * np.square(1 / tightest.clip(0, 1) - 1)
        )
        usable = sample(self.tissue, 20_000) & (sample(weight, 20_000) > 0.5 * weight.max())
        spread = max(robust_spread(sample(self.residual, 20_000)[usable]), tuning.LEAST_SPREAD)
        weight /= self.misfit + np.float32(spread**2)
        return spread, np.sqrt(weight, out=weight)

    def cost(self, spread: float) -> float:
        """The data's term of the objective, whose slope those weights are."""
        costs = np.log1p(self.misfit / np.float32(spread**2))
        return tuning.OUTLIER_ONSET**2 * float(costs.sum() / (self.measured.mean() + 1e-6))
