"""The head's exact position in each distorted volume of a run."""

from __future__ import annotations

import numpy as np

from ...core.registration.rigid import motion_jacobian, register
from ...core.registration.similarity import RobustDifference, correlation
from ...core.space.columns import counting, on_even_grid, slope
from ...core.space.image import EpiImage, Image
from ...core.space.sampling import Interpolator, scattered
from ...core.space.separable import blur, gaussian_matrix, linear_matrix, transform
from ...core.space.types import Array
from ...core.tissue.masking import brain_mask
from ...core.tissue.statistics import diameter, sample, tissue_level

# Smoothing in voxels of a 64th of the object, and the points used, from coarse to fine.
LEVELS = ((2.0, 2_500), (0.7, 16_000))
# In voxels of a level's grid. Less smoothing would alias.
MIN_SIGMA = 0.7
MAX_STEPS = 12
# A step is the last if it moves the surface by less than this share of the smoothing.
SETTLED = 0.02
OUTLIER_ONSET = 1.5
# Volumes of one contrast correlate over 0.9. Under this, a fit may be anywhere.
MIN_NCC = 0.65
# Where the displacement is this steep, signal is lost, and how much changes as the head rotates.
STEEP = 0.1
# The prior falls with the fourth power of the thickness, so it is felt only in a few slices.
SLAB_STIFFNESS = 0.3


class MotionEstimator:
    """Aligns volumes to a reference volume, whose field in Hz is known.

    Signal from ``x`` in a head that moved by ``M`` is found at ``M x + d(x)``: the field goes with
    the head, and the PE direction stays. A motion takes world points of the reference's head.

    Parameters
    ----------
    reference
        A distorted volume, with the head where it mostly is.
    field
        In Hz, on the same grid.

    References
    ----------
    Friston KJ, et al. (1995). Spatial registration and normalization of images. Hum Brain Mapp 3,
    165-189.
    """

    def __init__(self, reference: EpiImage, field: Array) -> None:
        self.size, axis = diameter(reference), reference.encoding.axis
        shifts, count = field * np.float32(reference.encoding.voxels_per_hz), field.shape[axis]
        carried = on_even_grid(shifts, counting(count, axis) + shifts, count, axis)
        brain = blur(
            brain_mask(reference, self.size).astype("f4"), self.size / 64 / reference.zooms
        )
        fine = ResolutionLevel(self, reference, carried, brain, *LEVELS[1])
        self.levels = [ResolutionLevel(self, reference, carried, brain, *LEVELS[0], fine), fine]

    def estimate(self, data: Array) -> Array | None:
        """None for a volume too unlike the reference."""
        coarse, fine = self.levels
        smooth = transform(fine.smoothing, data)
        if (tissue := smooth_tissue_level(smooth)) <= 0:
            return None
        smoother = transform(coarse.smoothing, smooth)
        start, _ = coarse.align(coarse.contrast(smoother, tissue), np.eye(4))
        motion, ncc = fine.align(fine.contrast(smooth, tissue), start)
        return motion if ncc > MIN_NCC else None


def smooth_tissue_level(smooth: Array) -> float:
    """The reference and the volumes must be scaled alike. A smooth image needs few samples."""
    return tissue_level(sample(smooth, 10_000))


def slab_prior(image: EpiImage, size: float) -> Array:
    """The (6, 6) precision of a motion: no image shows one that takes the head out of its view."""
    precision, extents = np.zeros((6, 6)), image.zooms * image.data.shape
    for normal, extent in zip((image.affine[:3, :3] / image.zooms).T, extents, strict=True):
        strength = (SLAB_STIFFNESS * size / extent**2) ** 2
        precision[3:, 3:] += strength * np.outer(normal, normal)
        precision[:3, :3] += strength * (np.eye(3) - np.outer(normal, normal)) * (size / 4) ** 2
    return precision


class ResolutionLevel:
    """Voxels in and around the brain, and how their values change with motion.

    Its ``smoothing`` takes a volume, or the smooth image of a ``finer`` level.
    """

    def __init__(
        self,
        estimator: MotionEstimator,
        reference: EpiImage,
        shifts: Array,
        region: Array,
        smoothing: float,
        count: int,
        finer: ResolutionLevel | None = None,
    ) -> None:
        self.axis, self.size = reference.encoding.axis, estimator.size
        self.sigma: float = smoothing * max(self.size / 64, reference.zooms.min())
        sigma = self.sigma
        # So smooth an image needs few voxels.
        grid = Image(region, reference.affine).shrunk(sigma / MIN_SIGMA)
        self.affine, self.sigmas, shape = grid.affine, sigma / grid.zooms, grid.data.shape
        source: Image = finer.smooth if finer else reference
        rest = np.sqrt(sigma**2 - (finer.sigma if finer else 0) ** 2) / source.zooms
        self.smoothing = [
            gaussian_matrix(*size) for size in zip(source.data.shape, shape, rest, strict=True)
        ]
        self.smooth: Image = Image(transform(self.smoothing, source.data), grid.affine)
        # The local mean is smoother still, so it is taken on fewer voxels.
        fewer = [max(size // 2, 1) for size in shape]
        self.averaging = (
            [gaussian_matrix(*size) for size in zip(shape, fewer, 2.9 * self.sigmas, strict=True)],
            [*map(linear_matrix, fewer, shape)],
        )
        ratios = reference.zooms / grid.zooms
        image = self.contrast(self.smooth.data, smooth_tissue_level((finer or self).smooth.data))
        places = scattered(region > 0.1, count)
        steepness = np.linalg.norm([slope(shifts, axis) for axis in range(3)], axis=0)
        steepness = Interpolator(blur(steepness, 2 * sigma / reference.zooms), 1)(places)
        self.shifts = Interpolator(shifts, 1)(places) * np.float32(ratios[self.axis])
        places = (places + 0.5) * ratios[:, None] - 0.5
        self.values = Interpolator(image, 1)(places)
        slopes = np.array([Interpolator(slope(image, axis), 1)(places) for axis in range(3)])
        self.inside = self.measured(places, shape) / (1 + np.square(steepness / STEEP))
        places[self.axis] -= self.shifts
        self.places = np.vstack([places, np.ones(places.shape[1])], dtype=np.float32)
        self.to_voxels = np.linalg.inv(self.affine)

        world = (self.affine @ self.places)[:3]
        self.centre = world.mean(axis=1)
        arms, gradient = (
            world - self.centre[:, None],
            np.linalg.solve(self.affine[:3, :3].T, slopes),
        )
        # A rotation changes the field, mostly by a slope. A change of contrast maps intensities
        # anew, and makes the brain look larger or smaller.
        others = [*(arms * slopes[self.axis]), *(self.values**power for power in range(3))]
        others += [np.sum(arms * gradient, axis=0)]
        self.prior = slab_prior(reference, self.size)
        self.jacobian = np.array([*motion_jacobian(arms, gradient), *others], np.float32)

    def contrast(self, smooth: Array, tissue: float) -> Array:
        """Over the local mean, since the coil's bias does not move with the head."""
        mean = transform(self.averaging[0], smooth) + np.float32(0.2 * tissue + 1e-20)
        return smooth * transform(self.averaging[1], 1 / mean)

    def measured(self, places: Array, shape: tuple[int, ...]) -> Array:
        """Near a slab's ends, smoothing takes in other tissue when the head has moved."""
        weights = []
        for axis in {0, 1, 2} - {self.axis}:
            middle, margin = (
                (shape[axis] - 1) / 2,
                min(float(self.sigmas[axis]), (shape[axis] - 3) / 4),
            )
            weights.append((middle - margin + 0.5 - np.abs(places[axis] - middle)).clip(0, 1))
        return np.multiply(*weights, dtype=np.float32)

    def align(self, image: Array, start: Array) -> tuple[Array, float]:
        """The motion, and the correlation that it leaves."""
        sampler, last = Interpolator(image, 1), list[Array]()

        def sampled(motion: Array) -> tuple[Array, Array]:
            to_voxels = (self.to_voxels @ motion @ self.affine)[:3].astype(np.float32)
            places = to_voxels @ self.places
            places[self.axis] += self.shifts
            last[:] = sampler(places), self.inside * self.measured(places, image.shape)
            return last[0], last[1]

        geometry = self.centre, self.size / 2, self.sigma
        similarity = RobustDifference(
            self.values, self.jacobian, sampled, *geometry, OUTLIER_ONSET, prior=self.prior
        )
        motion = register(similarity, start, SETTLED, MAX_STEPS)
        seen = last[1][::4] > 0  # from before the last step, which was too short to matter
        return motion, correlation(last[0][::4][seen], self.values[::4][seen])
