"""Small rigid offsets between EPI volumes of unlike contrast, such as a b=0 and a weighted one."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from nibabel.affines import apply_affine

from ..space.columns import slope
from ..space.image import Image
from ..space.rigid import centre_of, rigid_about, rigid_parameters
from ..space.sampling import Interpolator, scattered
from ..space.separable import blur
from ..space.types import Array
from ..tissue.bias import CEILING, bias_corrected, bias_field
from ..tissue.masking import brain_mask
from ..tissue.statistics import diameter, robust_scale, tissue_level
from . import tuning
from .rigid import motion_jacobian, register
from .similarity import MutualInformation, correlation
from .uncertainty import cluster_scatter

# The fixed intensities, in units of tissue, at which the mapping between the contrasts has a knot.
KNOTS, KNOT_WIDTH = np.arange(0.3, 2.5, 0.3, dtype=np.float32), 0.4
MIN_VOXELS = 200


class Offset(NamedTuple):
    """How one image lies against another.

    Attributes
    ----------
    parameters : (n,) array
        Three rotations in radians, three translations in radii, and any further terms.
    precision : (n, n) array
        By the cluster-robust sandwich. It is near 0 where voxels are few or the images share
        little.
    agreement
        The correlation of the moving image's detail with its prediction, before the offset.
    """

    parameters: Array
    precision: Array
    agreement: float


class ContrastRegistration:
    """Aligns images of another contrast to a fixed one, by their detail deep in the brain.

    The moving image's detail is regressed on functions of the fixed one's intensity. The brain's
    edge is left out, since bright fluid moves it outwards. Mutual information, which leans on that
    edge, is several times as far off.

    Parameters
    ----------
    fixed, brain
        The image and the share of brain, on one grid.
    sigma
        The resolution in mm.
    centre, radius
        Of the object, in world mm.
    trust
        A weight for each voxel.

    References
    ----------
    Roche A, et al. (1998). The correlation ratio as a new similarity measure for multimodal image
    registration. MICCAI, 1115-1124.
    """

    def __init__(
        self,
        fixed: Image,
        brain: Array,
        sigma: float,
        centre: Array,
        radius: float,
        trust: Array | None = None,
    ) -> None:
        self.fixed, self.brain = fixed, brain
        self.sigma, self.centre, self.radius = sigma, centre, radius
        self.sigmas = tuning.CONTRAST_SMOOTHING * sigma / fixed.zooms
        deep = blur(brain, tuning.CONTRAST_DEPTH * radius / fixed.zooms) > 0.9
        deep[..., [0, -1]] = False
        self.voxels = np.nonzero(deep)
        self.trust = np.ones(deep.sum()) if trust is None else trust[self.voxels]
        self.arms = (apply_affine(fixed.affine, np.transpose(self.voxels)) - centre).T / radius
        source = self.flattened(fixed.data)
        bumps = (np.exp(-np.square((source - knot) / KNOT_WIDTH)) for knot in KNOTS)
        self.features = [self.detail(feature) for feature in (source, *bumps)]
        self.design = np.array([feature[self.voxels] for feature in self.features], float)

    @classmethod
    def of_head(cls, fixed: Image, steepness: Image | None = None) -> ContrastRegistration:
        """For a whole volume. ``steepness`` is in units of that at which a voxel counts a
        quarter."""
        radius = diameter(fixed) / 2
        fixed = fixed.shrunk(radius / 32)
        brain, trust = brain_mask(fixed, 2 * radius).astype(np.float32), None
        if steepness:
            trust = (1 + np.square(steepness.on_grid(fixed.affine, brain.shape))) ** -2
        return cls.of_brain(fixed, brain, radius, trust)

    @classmethod
    def of_brain(
        cls, fixed: Image, brain: Array, radius: float, trust: Array | None = None
    ) -> ContrastRegistration:
        """For a volume whose brain is known, with voxels of no less than a 32nd of the radius."""
        sigma = 0.7 * max(radius / 32, fixed.zooms.min())
        return cls(fixed, brain, sigma, centre_of(brain, fixed.affine), radius, trust)

    def flattened(self, data: Array) -> Array:
        smooth = blur(data, self.sigmas) / np.float32(tissue_level(data) or 1)
        bias = bias_field(smooth, self.brain, self.radius / 8 / self.fixed.zooms, 1e-4)
        return np.asarray(smooth / (bias + 0.1))

    def detail(self, data: Array) -> Array:
        return np.asarray(data - blur(data, 1.6 * self.sigmas))

    def as_motion(self, offset: Offset) -> Array:
        return rigid_about(offset.parameters[:6] * np.repeat([1, self.radius], 3), self.centre)

    def step(
        self, moving: Image, motion: Array | None = None, warps: Array | None = None
    ) -> Offset:
        """One Gauss-Newton step, which reaches about a voxel.

        Parameters
        ----------
        moving, motion
            The other image, and the motion so far, which takes the fixed one's points to its own.
        warps : (terms, 3, points) array, optional
            Further displacements to fit, at the ``arms``.

        Returns
        -------
        Offset
            What is left, after that motion.
        """
        count = 6 if warps is None else 6 + len(warps)
        if len(self.trust) < MIN_VOXELS:
            return Offset(np.zeros(count), np.zeros((count, count)), 0.0)
        moving = moving if motion is None else moving.moved(np.linalg.inv(motion))
        observed = self.detail(
            self.flattened(moving.on_grid(self.fixed.affine, self.brain.shape, 2))
        )
        target, design, weights = observed[self.voxels], self.design, self.trust
        for _ in range(3):
            weighted = design * weights
            mapping = np.linalg.lstsq(weighted @ design.T, weighted @ target, 1e-6)[0]
            residual = target - mapping @ design
            weights = self.trust / (1 + np.square(residual / (2 * robust_scale(residual) + 1e-9)))
        predicted = sum(
            np.float32(k) * each for k, each in zip(mapping, self.features, strict=True)
        )

        def derivatives(image: Array) -> Array:
            slopes = np.array([slope(image, axis)[self.voxels] for axis in range(3)])
            gradient = np.linalg.inv(self.fixed.affine[:3, :3].T) @ slopes * self.radius
            rigid = motion_jacobian(self.arms, gradient)
            return rigid if warps is None else np.vstack([rigid, (warps * gradient).sum(axis=1)])

        # The prediction's edges serve as instruments: only those that the moving image has too
        # count.
        instruments = derivatives(np.asarray(predicted)) * weights
        shared = instruments @ derivatives(observed).T
        values, vectors = np.linalg.eigh((shared + shared.T) / 2)
        shared, scores = vectors * values.clip(0) @ vectors.T, instruments * residual
        scatter = tuning.CONTRAST_DISPERSION * cluster_scatter(scores, self.arms)
        gain, unit = np.linalg.solve(scatter, shared).T, self.sigma / self.radius
        precision, reach = gain @ shared, np.eye(count) / (tuning.CONTRAST_REACH * unit) ** 2
        offset = -np.linalg.solve(precision + reach, gain @ scores.sum(axis=1))
        floor = (tuning.CONTRAST_ERROR * unit) ** 2
        precision = np.linalg.solve(np.eye(count) + floor * precision, precision)
        return Offset(offset, precision, correlation(target, target - residual))

    def refined(self, moving: Image, motion: Array) -> tuple[Array, Offset]:
        """A motion after its steps have settled, and the last of them.

        Edges that lie a voxel apart share little, so a step from there is far too long, and is cut.
        """
        for _ in range(tuning.CONTRAST_STEPS):
            step = self.step(moving, motion)
            # The deep voxels lie about half the radius from an axis of rotation.
            length = (
                np.linalg.norm(step.parameters * np.repeat([0.5, 1], 3)) * self.radius / self.sigma
            )
            share = 1 / np.hypot(1, length / tuning.CONTRAST_LONGEST)
            motion = motion @ self.as_motion(step._replace(parameters=share * step.parameters))
            if length < tuning.CONTRAST_SETTLED:
                break
        return motion, step

    def error(self, offset: Offset) -> float:
        """The standard error of a rigid offset, in mm."""
        return float(self.radius / np.sqrt(np.trace(offset.precision) / 6 + 1e-6))

    def search(self, moving: Image) -> Offset:
        """The whole rigid offset, of up to several voxels.

        It is refined from the `coarse_motion`, unless the images agree better from none.
        """
        starts = np.eye(4), coarse_motion(self.fixed, moving, self.brain, self.radius)
        found = (self.refined(moving, start) for start in starts)
        motion, step = max(found, key=lambda each: each[1].agreement)
        shift = (apply_affine(motion, self.centre) - self.centre) / self.radius
        return step._replace(parameters=np.r_[rigid_parameters(motion)[:3], shift])


def coarse_motion(fixed: Image, moving: Image, brain: Array, radius: float) -> Array:
    """By mutual information, which reaches further than `ContrastRegistration.step`, and is less
    exact."""
    images = fixed, moving, Image(brain, fixed.affine)
    fixed, moving, inside = (image.shrunk(radius / 14) for image in images)
    first, second = (bias_corrected(image, 2 * radius).data / CEILING for image in (fixed, moving))
    places = scattered(blur(inside.data, [1, 1, 1]) > 0.2, 4000)
    points, values = apply_affine(fixed.affine, places.T).T, Interpolator(first, 1)(places)
    similarity = MutualInformation(points, values, Image(second, moving.affine), radius / 16, 20)
    # The result must be a smooth function of the images, or rounding errors would be amplified:
    # so a set number of plain steps, with none stretched and no early stop.
    similarity.relaxation = 1
    return register(similarity, np.eye(4), 0, tuning.COARSE_CONTRAST_STEPS)


def register_contrasts(fixed: Image, moving: Image) -> tuple[Array, float]:
    """The motion from one head to the other, and its error in mm."""
    registration = ContrastRegistration.of_head(fixed)
    offset = registration.search(moving.shrunk(registration.radius / 32))
    return registration.as_motion(offset), registration.error(offset)
