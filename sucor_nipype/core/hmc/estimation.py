"""The head's exact position in each distorted volume of a run."""

from __future__ import annotations

import numpy as np

from ..registration.similarity import correlation
from ..space.columns import at_distorted_positions, slope
from ..space.image import EpiImage
from ..space.rigid import coverage, rigid_matrix
from ..space.sampling import Interpolator
from ..space.separable import blur
from ..space.types import Array
from ..tissue.masking import brain_mask
from ..tissue.statistics import diameter, robust_scale, tissue_level

# Smoothing in voxels of a 64th of the object, and the points used, from coarse to fine.
LEVELS = ((2.0, 2_500), (0.7, 16_000))
MAX_STEPS = 12
# A step is the last if it moves the surface by less than this share of the smoothing.
SETTLED = 0.02
OUTLIER_ONSET = 1.5
# Volumes of one contrast correlate over 0.9. Under this, a fit may be anywhere.
MIN_NCC = 0.65
# Where the displacement is this steep, signal is lost, and how much changes as the head rotations.
STEEP = 0.1


class MotionEstimator:
    """Aligns volumes to a typical one, whose field in Hz is known.

    Signal from ``x`` in a head that moved by ``M`` is found at ``M x + d(x)``: the field goes with
    the head, and the PE direction stays. A motion takes world points of the typical volume's head.
    """

    def __init__(self, typical: EpiImage, field: Array) -> None:
        self.size, axis = diameter(typical), typical.encoding.axis
        shifts = field.swapaxes(axis, 2) * np.float32(typical.encoding.voxels_per_hz)
        carried = at_distorted_positions(shifts, shifts).swapaxes(axis, 2)
        brain = blur(brain_mask(typical, self.size).astype("f4"), self.size / 64 / typical.zooms)
        self.levels = [Points(self, typical, carried, brain > 0.1, *level) for level in LEVELS]

    def contrast(self, data: Array, sigmas: Array) -> Array:
        """Over the local mean, since the coil's bias does not move with the head."""
        fine = blur(data, sigmas)
        return fine / (blur(fine, 3 * sigmas) + np.float32(0.2 * tissue_level(data) + 1e-20))

    def track(self, data: Array) -> Array | None:
        """None for a volume too unlike the typical one."""
        motion, ncc = np.eye(4), 0.0
        for points in self.levels if data.any() else ():
            motion, ncc = points.descend(self.contrast(data, points.sigmas), motion)
        return motion if ncc > MIN_NCC else None


class Points:
    """Voxels in and around the brain, and how their values change with motion."""

    def __init__(
        self,
        estimator: MotionEstimator,
        typical: EpiImage,
        shifts: Array,
        region: Array,
        smoothing: float,
        count: int,
    ) -> None:
        self.affine, self.axis, self.size = typical.affine, typical.encoding.axis, estimator.size
        self.sigma = smoothing * max(self.size / 64, typical.zooms.min())
        self.sigmas = self.sigma / typical.zooms
        image, voxels = estimator.contrast(typical.data, self.sigmas), np.argwhere(region)
        random = np.random.default_rng(0)
        voxels = voxels[np.sort(random.permutation(len(voxels))[:count])].T
        # Off the grid, so that interpolation smooths a still volume as much as a moved one.
        places = (
            voxels + random.uniform(-0.5, 0.5, voxels.shape) * (np.array(region.shape) > 1)[:, None]
        )
        self.values, self.shifts = (Interpolator(v, 1)(places) for v in (image, shifts))
        slopes = np.array([Interpolator(slope(image, axis), 1)(places) for axis in range(3)])
        steepness = np.linalg.norm([slope(shifts, axis) for axis in range(3)], axis=0)
        steepness = Interpolator(blur(steepness, 2 * self.sigmas), 1)(places)
        self.inside = self.measured(places, region.shape) / (1 + np.square(steepness / STEEP))
        places[self.axis] -= self.shifts
        self.places = np.vstack([places, np.ones(places.shape[1])])

        world = (self.affine @ self.places)[:3]
        self.centre = world.mean(axis=1)
        arms, gradient = world.T - self.centre, slopes.T @ np.linalg.inv(self.affine[:3, :3])
        # A rotation changes the field, mostly by a slope. Contrast changes before the steady state.
        others = [*(arms.T * slopes[self.axis]), *(self.values**power for power in range(3))]
        self.design = np.vstack([np.cross(arms, gradient).T, gradient.T, others])

    def measured(self, places: Array, shape: tuple[int, ...]) -> Array:
        """Near a slab's ends, smoothing takes in other tissue when the head has moved."""
        weight = coverage(places, shape, ())
        for axis in {0, 1, 2} - {self.axis}:
            margin = min(self.sigmas[axis], (shape[axis] - 3) / 4)
            depth = (shape[axis] - 1) / 2 - np.abs(places[axis] - (shape[axis] - 1) / 2)
            weight *= np.clip(depth - margin + 0.5, 0, 1)
        return weight

    def descend(self, image: Array, motion: Array) -> tuple[Array, float]:
        """The motion, and the correlation that it leaves."""
        sampler, others = Interpolator(image, 1), np.zeros(len(self.design) - 6)
        for _ in range(MAX_STEPS):
            places = np.linalg.solve(self.affine, motion @ self.affine)[:3] @ self.places
            places[self.axis] += self.shifts
            values = sampler(places)
            residual = values - self.values + others @ self.design[6:]
            scale = OUTLIER_ONSET * robust_scale(residual) + 1e-4
            weight = self.inside * self.measured(places, image.shape)
            weighted = self.design * (weight / (1 + np.square(residual / scale)))
            normal = weighted @ self.design.T
            normal += np.diag(1e-5 * np.diag(normal) + 1e-12)
            step = -np.linalg.solve(normal, weighted @ residual)
            displacement = np.linalg.norm(step[:3]) * self.size / 2 + np.linalg.norm(step[3:6])
            step *= min(1, 2 * self.sigma / max(displacement, 1e-12))
            change = rigid_matrix(step[:6])
            change[:3, 3] += self.centre - change[:3, :3] @ self.centre
            motion, others = motion @ change, others + step[6:]
            if displacement < SETTLED * self.sigma:
                break
        return motion, correlation(values[weight > 0], self.values[weight > 0])
