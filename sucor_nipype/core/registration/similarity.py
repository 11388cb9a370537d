"""Similarity measures: as numbers, and linearized for `register`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..space.columns import slope
from ..space.image import Image
from ..space.rigid import coverage
from ..space.sampling import Interpolator, sample_all
from ..space.separable import blur
from ..space.types import Array
from ..tissue.statistics import robust_scale
from . import tuning
from .rigid import Linearization, motion_jacobian


def correlation(a: Array, b: Array) -> float:
    """Normalised cross-correlation; 0 if either side is constant or empty."""
    if not a.size:
        return 0.0
    a, b = (values.ravel() - values.mean(dtype=float) for values in (a, b))
    scale = np.sqrt(np.dot(a, a) * np.dot(b, b))
    return float(np.dot(a, b) / scale) if scale > 0 else 0.0


def mutual_information(a: Array, b: Array, bins: int = 64) -> float:
    """In nats, over bins between each side's 0.5th and 99.5th percentile."""
    if not a.size:
        return 0.0
    places = []
    for values in (a.ravel(), b.ravel()):
        low, high = np.percentile(values, [0.5, 99.5])
        places.append(
            np.clip((values - low) * bins / max(high - low, 1e-20), 0, bins - 1).astype(int)
        )
    joint = (
        np.bincount(places[0] * bins + places[1], minlength=bins**2).reshape(bins, bins) / a.size
    )
    independent = np.outer(joint.sum(axis=1), joint.sum(axis=0))
    seen = joint > 0
    return float(np.sum(joint[seen] * np.log(joint[seen] / independent[seen])))


@dataclass
class RobustDifference:
    """Squared differences under Cauchy weights, for images of like contrast.

    ``values`` are the fixed image's. ``jacobian`` is taken from that image too, and its rows after
    the sixth are nuisance regressors. ``sample`` gives, for a motion, the moving image's values
    and their weights. A residual of ``onset`` robust scales has half the weight. ``prior`` is a
    (6, 6) precision for the motion, against which all points together count as one measurement.
    """

    values: Array
    jacobian: Array
    sample: Callable[[Array], tuple[Array, Array]]
    centre: Array
    radius: float
    scale: float
    onset: float = tuning.OUTLIER_ONSET
    relaxation: float = 1
    prior: Array | None = None

    def linearize(self, motion: Array, nuisance: Array | None) -> Linearization:
        values, weights = self.sample(motion)
        residual = values - self.values
        if nuisance is not None:
            residual += nuisance.astype(np.float32) @ self.jacobian[6:]
        limit = np.float32(self.onset * robust_scale(residual[weights > 0]) + 1e-3)
        prior = None if self.prior is None else self.prior * float(limit**2 * len(residual))
        weights = weights / (1 + np.square(residual / limit))
        return Linearization(self.jacobian, residual, weights, prior)


class MutualInformation:
    """Mutual information by Parzen windows, for images of any contrast.

    Its Hessian is taken as the Fisher information, which makes each step a least-squares problem.

    Parameters
    ----------
    points : (3, n) array
        World positions in mm.
    values : (n,) array
        The fixed image there. Both images lie between 0 and 1.
    moving
        The other image, at a resolution of ``scale`` mm.
    bins
        Of the joint histogram, on each side.

    References
    ----------
    Thévenaz P, Unser M (2000). Optimization of mutual information for multiresolution image
    registration. IEEE Trans Image Process 9, 2083-2099.
    """

    relaxation: float = tuning.MI_RELAXATION

    def __init__(
        self, points: Array, values: Array, moving: Image, scale: float, bins: int
    ) -> None:
        self.points, self.moving, self.scale, self.bins = points, moving, scale, bins
        self.centre = points.mean(axis=1)
        self.arms = (points - self.centre[:, None]).astype(np.float32)
        self.radius = float(np.linalg.norm(self.arms, axis=0).max())
        self.rows = np.rint(values * (bins - 1)).astype(int) * bins
        images = np.array([moving.data, *(slope(moving.data, axis) for axis in range(3))], "f4")
        self.samplers = [Interpolator(image * np.float32(bins - 1.001), 1) for image in images]

    def histogram(self, motion: Array) -> tuple[Array, Array, Array, Array]:
        """The points' voxels, weights and places in the flattened joint histogram; and each
        cell's log of p(f, m) / p(f) p(m)."""
        to_voxels = np.linalg.solve(self.moving.affine, motion)[:3]
        voxels = (to_voxels[:, :3] @ self.points + to_voxels[:, 3:]).astype(np.float32)
        weights, place = coverage(voxels, self.moving.data.shape), self.samplers[0](voxels)
        cells, upper = self.rows + place.astype(int), weights * (place % 1)
        counts = np.bincount(cells, weights - upper, self.bins**2)
        counts += np.bincount(cells + 1, upper, self.bins**2)
        joint = blur(counts.reshape(1, self.bins, -1).astype(np.float32), [0, 0.7, 0.7])[0]
        joint += np.outer(joint.sum(axis=1), joint.sum(axis=0)) * 0.02 / (joint.sum() + 1) + 1e-3
        independent = np.outer(joint.sum(axis=1), joint.sum(axis=0)) / joint.sum()
        return voxels, weights, self.rows + place, np.log(joint / independent)

    def __call__(self, motion: Array) -> float:
        """In nats a point. Those outside the moving image count 0, so lost overlap is no gain."""
        _, weights, places, table = self.histogram(motion)
        cells = places.astype(int)
        return float(np.mean(weights * (table.take(cells) + table.take(cells + 1)) / 2))

    def linearize(self, motion: Array, nuisance: Array | None) -> Linearization:
        voxels, weights, places, table = self.histogram(motion)
        to_voxels = np.linalg.solve(self.moving.affine, motion)[:3, :3].astype(np.float32)
        gradient = to_voxels.T @ sample_all(self.samplers[1:], voxels)
        # The table's slope is interpolated between the middles of its cells. If it jumped at each
        # cell's edge, a rounding error that took one point across would change the whole step.
        steps = np.diff(table)
        nearest, lower = np.rint(places), np.c_[steps[:, :1], steps]
        cells, upper = nearest.astype(int), np.c_[steps, steps[:, -1:]]
        slopes = lower.take(cells) + (places - nearest + 0.5) * (upper - lower).take(cells)
        scores = motion_jacobian(self.arms, gradient * slopes.astype(np.float32))
        return Linearization(scores, np.full(len(cells), -1, np.float32), weights)
