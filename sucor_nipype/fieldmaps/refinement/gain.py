"""The gain: why one corrected scan is brighter than another, other than by displacement.

Half the logarithm of the ratio of the two is modelled as

    bias + loss + attenuation · echo_shift + contrast · brightness

The bias is a quadratic: the ratio of the scans' receive fields. A gradient echo forms later, and so
is weaker, where its scan is compressed. ``echo_shift`` is how much more that costs the second scan
than the first, and the attenuation is near 0.5 for a gradient echo and 0 for a spin echo. Loss is
whatever else is local. Contrast is fitted only against an undistorted image, of another sequence.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...core.space.polynomials import POWERS, quadratic_terms
from ...core.space.separable import blur, linear_matrix, transform, transposed
from ...core.space.types import Array
from ...core.tissue.bias import bias_field
from . import tuning
from .level import Level


@dataclass(frozen=True)
class Gain:
    """``bias`` has a coefficient for each of `POWERS`, and ``loss`` a value at each knot."""

    bias: Array
    loss: Array
    attenuation: float
    contrast: float = 0.0

    @classmethod
    def even(cls, attenuation: float) -> Gain:
        return cls(np.zeros(len(POWERS), np.float32), np.zeros((1, 1, 1), np.float32), attenuation)


def receive_field(level: Level) -> Array:
    """The brightness of the tissue around each voxel, which follows the coil."""
    first, second = (level.scans[index].data for index in level.problem.pairs[0])
    mean = ((first + second) / 2).clip(1e-2, 3)
    sigma = tuning.COIL_SIGMA * level.size / level.zooms
    return bias_field(mean, mean, sigma, 0)


def dephasing(signal: Array, receive_field: Array) -> Array:
    """How many times faster an echo decays where the signal is dark already."""
    return 1 - tuning.DARK_ATTENUATION * np.log(np.clip(signal / receive_field, tuning.DARKEST, 1))


def echo_attenuation(jacobian: Array, rate: Array | float) -> tuple[Array, Array]:
    """The log of what a late echo costs, for unit attenuation, and its slope with compression.

    It is linear at first, with a ``rate`` of 1 for T2* alone. Then it is steep, as the echo leaves
    the part of k-space that is read.
    """
    squeeze = np.clip(1 - jacobian, -1, 1)
    window = np.square(np.maximum(squeeze, 0))
    window *= tuning.WINDOW_ATTENUATION
    linear = rate + window
    return squeeze * linear, linear + 2 * window


class LinearBasis:
    """The coarse grid of linear splines that carries the gain on a level."""

    def __init__(self, level: Level) -> None:
        voxels = np.array(level.shape)
        extent = voxels * level.zooms
        wanted = np.round(extent / (tuning.GAIN_SPACING * sorted(level.zooms)[1]))
        self.shape = np.clip(wanted, np.minimum(voxels, 3), voxels).astype(int).tolist()
        self.to_voxels = [
            None if basis == count else linear_matrix(basis, count)
            for basis, count in zip(self.shape, voxels, strict=True)
        ]
        self.from_voxels = transposed(self.to_voxels)
        self.voxels = self.project(np.ones(level.shape, np.float32))
        self.volume = float(np.prod(extent / self.shape * tuning.UNITS_PER_OBJECT / level.size))
        lines = [
            ((np.arange(count) + 0.5) / count * 2 - 1) * length / level.size
            for count, length in zip(self.shape, extent, strict=True)
        ]
        terms = quadratic_terms(*np.meshgrid(*lines, indexing="ij", sparse=True))
        self.terms = terms.reshape(len(terms), -1).astype(np.float32)

    def take(self, gain: Gain) -> Gain:
        """A gain from another level."""
        counts = zip(gain.loss.shape, self.shape, strict=True)
        return replace(gain, loss=transform([linear_matrix(*pair) for pair in counts], gain.loss))

    def polynomial(self, coefficients: Array) -> Array:
        return (coefficients @ self.terms).reshape(self.shape)

    def evaluate(self, values: Array) -> Array:
        """Values at the knots, on the voxels."""
        return transform(self.to_voxels, values)

    def project(self, voxels: Array) -> Array:
        """The transpose of `evaluate`."""
        return transform(self.from_voxels, voxels)

    def share(self, region: Array) -> Array:
        """How much of each knot lies in a region of voxels."""
        return self.project(region.astype(np.float32)) / self.voxels


class GainFit:
    """The best change of bias and loss for any residual, with each knot taken on its own.

    ``regressor`` is how fast the weighted residual falls with the gain. The priors follow the gain
    so far: where a loss has shown itself it is free to grow, and elsewhere it is held near 0.
    """

    def __init__(
        self,
        basis: LinearBasis,
        gain: Gain,
        regressor: Array,
        tissue: Array,
        coarse: bool,
        unequal_bias: float = 0,
    ) -> None:
        self.basis, self.gain, self.regressor = basis, gain, regressor
        self.strength = basis.project(np.square(regressor))
        variance = blur(np.square(gain.loss), [tuning.GAIN_SIGMA] * 3)
        variance += (tuning.MIN_LOSS + tuning.ATTENUATED_LOSS * gain.attenuation) ** 2
        variance += (tuning.BIAS_LOSS * unequal_bias) ** 2
        variance += np.square(tuning.RIM_LOSS * (1 - basis.share(tissue)))
        self.precision = np.float32(basis.volume) / variance
        self.give = 1 / (self.strength + self.precision)
        self.held = self.precision * self.give

        variance = np.mean(np.square(gain.bias[1:])) + 1e-6 + coarse * tuning.COARSE_BIAS**2
        self.bias_precision = np.full(len(POWERS), tuning.BIAS_STIFFNESS / variance, "f4")
        self.bias_precision[0] = 1e-3
        normal = (basis.terms * (self.strength * self.held).ravel()) @ basis.terms.T
        normal = normal.astype(float) + np.diag(self.bias_precision)
        self.bias_inverse = np.linalg.inv(normal).astype(np.float32)

    def change(self, residual: Array, with_prior: bool) -> tuple[Array, Array]:
        """The change of bias, and that of bias and loss together at the knots."""
        gradient = self.basis.project(self.regressor * residual)
        force = self.basis.terms @ (gradient * self.held).ravel()
        if with_prior:
            back = self.precision * self.gain.loss
            force += self.basis.terms @ (back * (1 - self.held)).ravel()
            force -= self.bias_precision * self.gain.bias
            gradient = gradient - back
        bias = self.bias_inverse @ force
        return bias, gradient * self.give + self.basis.polynomial(bias) * self.held

    def unexplained(self, residual: Array, with_prior: bool = False) -> Array:
        """What the best change of gain would leave of a weighted residual."""
        explained = self.basis.evaluate(self.change(residual, with_prior)[1])
        explained *= self.regressor
        return np.subtract(residual, explained, out=explained)

    def stepped(self, residual: Array) -> Gain:
        bias, total = self.change(residual, with_prior=True)
        loss = self.gain.loss + (total - self.basis.polynomial(bias)).clip(-0.7, 0.7)
        return replace(self.gain, bias=self.gain.bias + bias, loss=loss.clip(-2.5, 2.5))
