"""Two corrected scans compared: the weighted residual, and how it changes with the field."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ...core.space.columns import cut
from ...core.space.separable import blur
from ...core.space.types import Array
from ...core.tissue.statistics import robust_scale, sample
from . import tuning
from .forward import Corrected
from .gain import Gain, LinearBasis, dephasing, echo_attenuation
from .level import Faces


class DataTerm:
    """A weighted residual, and by PE axis, its slopes with the field on a voxel's two faces."""

    residual: Array
    slopes: dict[int, tuple[Array, Array]]

    def jacobian_product(self, faces: Faces) -> Array:
        """The residual's change for a change of the field."""
        parts = []
        for axis, (lower, upper) in self.slopes.items():
            part = upper * faces[axis][cut(axis, 1, None)]
            part -= lower * faces[axis][cut(axis, None, -1)]
            parts.append(part)
        return sum(parts[1:], parts[0])

    def add_transpose(self, values: Array, gradients: Faces) -> None:
        """Add the transpose of `jacobian_product` to ``gradients``."""
        for axis, (lower, upper) in self.slopes.items():
            gradients[axis][cut(axis, 1, None)] += upper * values
            gradients[axis][cut(axis, None, -1)] -= lower * values


class PairDataTerm(DataTerm):
    """The residual ``(1 - g) first - (1 + g) second`` for the imbalance ``g = tanh(gain)``.

    It is weighted by ``root``, the root of the weights in each voxel. See `gain.receive_field`.
    """

    def __init__(
        self,
        sides: tuple[Corrected, Corrected],
        gain: Gain,
        basis: LinearBasis,
        receive_field: Array | None,
        threshold: float,
        share: float,
    ) -> None:
        self.sides = first, second = sides
        self.receive_field = receive_field
        total = basis.evaluate(gain.loss + basis.polynomial(gain.bias))
        if gain.attenuation:
            total += np.float32(gain.attenuation) * self.echo_shift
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
        self.local_mse = blur(np.square(self.residual) * self.measured, [1, 1, 1])
        self.local_mse *= tuning.OUTLIER_ONSET**-2
        jacobians = [np.clip(side.jacobian, 0.05, 1.95) for side in sides]
        self.scale, self.root = self.weights(np.minimum(*jacobians))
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
            lower, upper = (
                side.at_faces[cut(side.scan.axis, *ends)] * factor
                for ends in ((None, -1), (1, None))
            )
            if gain.attenuation:
                through_gain = self.regressor * self.fades[index][1]
                through_gain *= np.float32((0.5 - index) * rates[index] * gain.attenuation)
                lower -= through_gain
                upper -= through_gain
            if side.scan.axis in self.slopes:
                lower += self.slopes[side.scan.axis][0]
                upper += self.slopes[side.scan.axis][1]
            self.slopes[side.scan.axis] = lower, upper

    @cached_property
    def fades(self) -> list[tuple[Array, Array]]:
        """Each side's `echo_attenuation`. The last steps for a spin echo need none."""
        (first, second), bright = self.sides, self.receive_field
        rate = 1.0 if bright is None else dephasing((first.voxels + second.voxels) / 2, bright)
        return [echo_attenuation(side.jacobian, rate) for side in self.sides]

    @cached_property
    def echo_shift(self) -> Array:
        return (self.fades[1][0] - self.fades[0][0]) * np.float32(0.5)

    def brightness(self) -> Array:
        return np.clip((self.sides[0].voxels + self.sides[1].voxels) / 2 - 1, -1, 2)

    def weights(self, jacobian_min: Array) -> tuple[float, Array]:
        """The residual's usual size, and the root of a weight: low in pile-up and at misfits."""
        weight = self.measured / (
            1 + tuning.PILE_UP_PENALTY * np.square(1 / jacobian_min.clip(0, 1) - 1)
        )
        usable = sample(self.tissue, 20_000) & (sample(weight, 20_000) > 0.5 * weight.max())
        scale = max(robust_scale(sample(self.residual, 20_000)[usable]), tuning.MIN_SCALE)
        weight /= self.local_mse + np.float32(scale**2)
        return scale, np.sqrt(weight, out=weight)

    def cost(self, scale: float) -> float:
        """The data's term of the objective, whose slope those weights are."""
        costs = np.log1p(self.local_mse / np.float32(scale**2))
        return tuning.OUTLIER_ONSET**2 * float(costs.sum() / (self.measured.mean() + 1e-6))
