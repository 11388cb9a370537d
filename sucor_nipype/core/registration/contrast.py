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
    parameters : (6,) array
        Rotations in radians, and translations in radii.
    precision : (6, 6) array
        By the cluster-robust sandwich. It is near 0 where voxels are few or the images share
        little.
    agreement
        The correlation of the moving image's detail with its prediction, before the offset.
    """

    parameters: Array
    precision: Array
    agreement: float


NO_OFFSET = Offset(np.zeros(6), np.zeros((6, 6)), 0.0)


def coarse_motion(fixed: Image, moving: Image, brain: Array, radius: float) -> Array:
    """By mutual information, which reaches further than `fine_offset`, and is less exact."""
    images = fixed, moving, Image(brain, fixed.affine)
    fixed, moving, inside = (image.shrunk(radius / 14) for image in images)
    first, second = (bias_corrected(image, 2 * radius).data / CEILING for image in (fixed, moving))
    places = scattered(blur(inside.data, [1, 1, 1]) > 0.2, 4000)
    points, values = apply_affine(fixed.affine, places.T).T, Interpolator(first, 1)(places)
    similarity = MutualInformation(points, values, Image(second, fixed.affine), radius / 16, 20)
    # The result must be a smooth function of the images, or rounding errors would be amplified:
    # so a set number of plain steps, with none stretched and no early stop.
    similarity.relaxation = 1
    return register(similarity, np.eye(4), 0, tuning.COARSE_CONTRAST_STEPS)


def fine_offset(
    fixed: Image, moving: Image, brain: Array, sigma: float, centre: Array, radius: float
) -> Offset:
    """One Gauss-Newton step between the two images' detail, deep in the brain.

    The brain's edge is left out, since bright fluid moves it outwards. Mutual information,
    which leans on that edge, is three times as far off on simulated heads.

    Parameters
    ----------
    fixed, moving, brain
        The two images and the share of brain, on one grid.
    sigma
        The smoothing in mm.
    centre, radius
        Of the object, in world mm.

    Returns
    -------
    Offset

    References
    ----------
    Roche A, et al. (1998). The correlation ratio as a new similarity measure for multimodal image
    registration. MICCAI, 1115-1124.
    """
    sigmas = tuning.CONTRAST_SMOOTHING * sigma / fixed.zooms
    deep = blur(brain, tuning.CONTRAST_DEPTH * radius / fixed.zooms) > 0.9
    deep[..., [0, -1]] = False
    if len((voxels := np.nonzero(deep))[0]) < MIN_VOXELS:
        return NO_OFFSET

    def flattened(image: Image) -> Array:
        smooth = blur(image.data, sigmas) / np.float32(tissue_level(image.data) or 1)
        return np.asarray(
            smooth / (bias_field(smooth, brain, radius / 8 / fixed.zooms, 1e-4) + 0.1)
        )

    def detail(data: Array) -> Array:
        return np.asarray(data - blur(data, 1.6 * sigmas))

    source, observed = flattened(fixed), detail(flattened(moving))
    target = observed[voxels]
    bumps = (np.exp(-np.square((source - knot) / KNOT_WIDTH)) for knot in KNOTS)
    features = [detail(feature) for feature in (source, *bumps)]
    design, weights = np.array([feature[voxels] for feature in features], float), 1 + 0 * target
    for _ in range(3):
        mapping = np.linalg.lstsq(design * weights @ design.T, design * weights @ target, 1e-6)[0]
        residual = target - mapping @ design
        weights = 1 / (1 + np.square(residual / (2 * robust_scale(residual) + 1e-9)))
    predicted = sum(np.float32(k) * feature for k, feature in zip(mapping, features, strict=True))
    arms = (apply_affine(fixed.affine, np.transpose(voxels)) - centre).T / radius

    def derivatives(image: Array) -> Array:
        slopes = np.array([slope(image, axis)[voxels] for axis in range(3)])
        return motion_jacobian(arms, np.linalg.solve(fixed.affine[:3, :3].T, slopes) * radius)

    # The prediction's edges serve as instruments: only those that the moving image has too count.
    instruments = derivatives(np.asarray(predicted)) * weights
    shared = instruments @ derivatives(observed).T
    values, vectors = np.linalg.eigh((shared + shared.T) / 2)
    shared = vectors * values.clip(0) @ vectors.T
    scores = instruments * residual
    scatter = tuning.CONTRAST_DISPERSION * cluster_scatter(scores, arms)
    gain = np.linalg.solve(scatter, shared).T
    precision, reach = gain @ shared, (radius / (tuning.CONTRAST_REACH * sigma)) ** 2
    offset = -np.linalg.solve(precision + reach * np.eye(6), gain @ scores.sum(axis=1))
    floor = (tuning.CONTRAST_ERROR * sigma / radius) ** 2
    precision = np.linalg.solve(np.eye(6) + floor * precision, precision)
    return Offset(offset, precision, correlation(target, target - residual))


def searched_offset(
    fixed: Image, moving: Image, brain: Array, sigma: float, centre: Array, radius: float
) -> Offset:
    """As `fine_offset`, for an offset of up to several voxels.

    It is refined from the `coarse_motion`, unless the images agree better with none.
    """

    def refined(motion: Array) -> tuple[Array, Offset]:
        back = moving.moved(np.linalg.inv(motion)).on_grid(fixed.affine, brain.shape, 2)
        step = fine_offset(fixed, Image(back, fixed.affine), brain, sigma, centre, radius)
        return motion @ rigid_about(step.parameters * np.repeat([1, radius], 3), centre), step

    starts = np.eye(4), refined(coarse_motion(fixed, moving, brain, radius))[0]
    motion, step = max(map(refined, starts), key=lambda found: found[1].agreement)
    for _ in range(tuning.CONTRAST_STEPS):
        motion, step = refined(motion)
    shift = (apply_affine(motion, centre) - centre) / radius
    return step._replace(parameters=np.r_[rigid_parameters(motion)[:3], shift])


def register_contrasts(fixed: Image, moving: Image) -> tuple[Array, float]:
    """The motion from one head to the other, and its error in mm."""
    radius = diameter(fixed) / 2
    fixed, moving = fixed.shrunk(radius / 32), moving.shrunk(radius / 32)
    brain = brain_mask(fixed, 2 * radius).astype(np.float32)
    centre, sigma = centre_of(brain, fixed.affine), 0.7 * max(radius / 32, fixed.zooms.min())
    offset = searched_offset(fixed, moving, brain, sigma, centre, radius)
    motion = rigid_about(offset.parameters * np.repeat([1, radius], 3), centre)
    return motion, float(radius / np.sqrt(np.trace(offset.precision) / 6 + 1e-6))
