"""Why one corrected scan is brighter than another, in ways that are not displacement.

Half the logarithm of the ratio of the two is modelled as

    shading + loss + dimming · delay + contrast · brightness

Shading is a quadratic: a coil's profile. A gradient echo forms later, and so dimmer, where its scan
is compressed. Delay is how much more that costs the second scan than the first, and dimming is
near 0.5 for a gradient echo and 0 for a spin echo. Loss is whatever else is local. Contrast is
fitted only against an undistorted image, which comes from another sequence.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from ..space.separable import blur, linear_matrix, transform, transposed
from ..space.types import Array
from . import tuning
from .level import Level

POWERS = [powers for powers in product(range(3), repeat=3) if sum(powers) <= 2]


@dataclass(frozen=True)
class Gain:
    """``shading`` has a coefficient for each of `POWERS`, and ``loss`` a value at each tent."""

    shading: Array
    loss: Array
    dimming: float
    contrast: float = 0.0

    @classmethod
    def even(cls, dimming: float) -> Gain:
        return cls(np.zeros(len(POWERS), np.float32), np.zeros((1, 1, 1), np.float32), dimming)


def undimmed(level: Level) -> Array:
    """The brightness of the tissue around each voxel, which follows the coil."""
    first, second = (level.scans[index].data for index in level.problem.pairs[0])
    mean = ((first + second) / 2).clip(1e-2, 3)
    reach = tuning.COIL_REACH * level.size / level.zooms
    return blur(np.square(mean), reach) / blur(mean, reach)


def dephasing(signal: Array, undimmed: Array) -> Array:
    """How many times faster an echo fades where the signal has darkened already."""
    return 1 - tuning.DARK_DIMMING * np.log(np.clip(signal / undimmed, tuning.DARKEST, 1))


def fading(jacobian: Array, rate: Array | float) -> tuple[Array, Array]:
    """The logarithm of what a late echo costs, for unit dimming, and its slope with compression.

    It is linear at first, with a ``rate`` of 1 for T2* alone. Then it is steep, as the echo leaves
    the part of k-space that is read.
    """
    squeeze = np.clip(1 - jacobian, -1, 1)
    window = np.square(np.maximum(squeeze, 0))
    window *= tuning.WINDOW_DIMMING
    linear = rate + window
    return squeeze * linear, linear + 2 * window


class Tents:
    """The coarse grid of linear splines that carries the gain on a level."""

    def __init__(self, level: Level) -> None:
        voxels = np.array(level.shape)
        extent = voxels * level.zooms
        wanted = np.round(extent / (tuning.GAIN_SPACING * sorted(level.zooms)[1]))
        self.shape = np.clip(wanted, np.minimum(voxels, 3), voxels).astype(int).tolist()
        self.to_voxels = [
            None if tents == count else linear_matrix(tents, count)
            for tents, count in zip(self.shape, voxels, strict=True)
        ]
        self.from_voxels = transposed(self.to_voxels)
        self.voxels = self.gather(np.ones(level.shape, np.float32))
        self.volume = float(np.prod(extent / self.shape * tuning.UNITS_PER_OBJECT / level.size))
        lines = [
            ((np.arange(count) + 0.5) / count * 2 - 1) * length / level.size
            for count, length in zip(self.shape, extent, strict=True)
        ]
        x, y, z = np.meshgrid(*lines, indexing="ij", sparse=True)
        self.terms = np.array([(x**a * y**b * z**c).ravel() for a, b, c in POWERS], np.float32)

    def take(self, gain: Gain) -> Gain:
        """A gain from another level."""
        counts = zip(gain.loss.shape, self.shape, strict=True)
        return replace(gain, loss=transform([linear_matrix(*pair) for pair in counts], gain.loss))

    def polynomial(self, coefficients: Array) -> Array:
        return (coefficients @ self.terms).reshape(self.shape)

    def spread(self, values: Array) -> Array:
        """Values at the tents, on the voxels."""
        return transform(self.to_voxels, values)

    def gather(self, voxels: Array) -> Array:
        """The transpose of `spread`."""
        return transform(self.from_voxels, voxels)

    def share(self, region: Array) -> Array:
        """How much of each tent lies in a region of voxels."""
        return self.gather(region.astype(np.float32)) / self.voxels


class GainFit:
    """The best change of shading and loss for any residual, with each tent taken on its own.

    ``regressor`` is how fast the weighted residual falls with the gain. The priors follow the gain
    so far: where a loss has shown itself it is free to grow, and elsewhere it is held near 0.
    """

    def __init__(
        self,
        tents: Tents,
        gain: Gain,
        regressor: Array,
        tissue: Array,
        rough: bool,
    ) -> None:
        self.tents, self.gain, self.regressor = tents, gain, regressor
        self.strength = tents.gather(np.square(regressor))
        variance = blur(np.square(gain.loss), [tuning.GAIN_REACH] * 3)
        variance += (tuning.LEAST_LOSS + tuning.DIMMED_LOSS * gain.dimming) ** 2
        variance += np.square(tuning.RIM_LOSS * (1 - tents.share(tissue)))
        self.precision = np.float32(tents.volume) / variance
        self.give = 1 / (self.strength + self.precision)
        self.held = self.precision * self.give

        variance = np.mean(np.square(gain.shading[1:])) + 1e-6 + rough * tuning.ROUGH_SHADING**2
        self.shading_precision = np.full(len(POWERS), tuning.SHADING_STIFFNESS / variance, "f4")
        self.shading_precision[0] = 1e-3
        normal = (tents.terms * (self.strength * self.held).ravel()) @ tents.terms.T
        normal = normal.astype(float) + np.diag(self.shading_precision)
        self.shading_inverse = np.linalg.inv(normal).astype(np.float32)

    def change(self, residual: Array, with_prior: bool) -> tuple[Array, Array]:
        """The change of shading, and that of shading and loss together at the tents."""
        pull = self.tents.gather(self.regressor * residual)
        force = self.tents.terms @ (pull * self.held).ravel()
        if with_prior:
            back = self.precision * self.gain.loss
            force += self.tents.terms @ (back * (1 - self.held)).ravel()
            force -= self.shading_precision * self.gain.shading
            pull = pull - back
        shading = self.shading_inverse @ force
        return shading, pull * self.give + self.tents.polynomial(shading) * self.held

    def unexplained(self, residual: Array, with_prior: bool = False) -> Array:
        """What the best change of gain would leave of a weighted residual."""
        explained = self.tents.spread(self.change(residual, with_prior)[1])
        explained *= self.regressor
        return np.subtract(residual, explained, out=explained)

    def stepped(self, residual: Array) -> Gain:
        shading, total = self.change(residual, with_prior=True)
        loss = self.gain.loss + (total - self.tents.polynomial(shading)).clip(-0.7, 0.7)
        return replace(self.gain, shading=self.gain.shading + shading, loss=loss.clip(-2.5, 2.5))
