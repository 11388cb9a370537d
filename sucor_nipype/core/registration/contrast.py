"""Small rigid offsets between EPI volumes of unlike contrast, such as a b=0 and a weighted one."""

from __future__ import annotations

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

# The fixed intensities, in units of tissue, at which the mapping between the contrasts has a knot.
KNOTS, KNOT_WIDTH = np.arange(0.3, 2.5, 0.3, dtype=np.float32), 0.4
MIN_VOXELS = 200
# The least share of the predicted edges that the moving image is taken to have.
MIN_SHARED = 0.1


def coarse_offset(
    fixed: Image, moving: Image, brain: Array, sigma: float, centre: Array, radius: float
) -> tuple[Array, Array]:
    """As `fine_offset`, by mutual information: it reaches further, and is less exact."""
    first, second = (bias_corrected(image, 2 * radius).data / CEILING for image in (fixed, moving))
    places = scattered(blur(brain, [1, 1, 1]) > 0.2, 4000)
    points, values = apply_affine(fixed.affine, places.T).T, Interpolator(first, 1)(places)
    similarity = MutualInformation(points, values, Image(second, fixed.affine), sigma, 20)
    # The caller takes a step by this offset and then measures it again, so it must be a smooth
    # function of the images: a set number of plain steps, with none stretched and no early stop.
    similarity.relaxation = 1
    motion = register(similarity, np.eye(4), 0, tuning.COARSE_CONTRAST_STEPS)
    offset = np.r_[rigid_parameters(motion)[:3], (apply_affine(motion, centre) - centre) / radius]
    return offset, np.full(6, (radius / sigma / tuning.COARSE_CONTRAST_ERROR) ** 2)


def fine_offset(
    fixed: Image, moving: Image, brain: Array, sigma: float, centre: Array, radius: float
) -> tuple[Array, Array]:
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
    offset, precision : (6,) arrays
        The rotations in radians and translations in radii that ``moving`` has against ``fixed``.

    References
    ----------
    Roche A, et al. (1998). The correlation ratio as a new similarity measure for multimodal image
    registration. MICCAI, 1115-1124.
    """
    sigmas, deep = sigma / fixed.zooms, blur(brain, radius / 16 / fixed.zooms) > 0.9
    deep[..., [0, -1]] = False
    if len((voxels := np.nonzero(deep))[0]) < MIN_VOXELS:
        return np.zeros(6), np.zeros(6)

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

    jacobian = derivatives(np.asarray(predicted))
    normal = jacobian * weights @ jacobian.T
    offset = -np.linalg.lstsq(normal, jacobian * weights @ residual, 1e-6)[0]
    # The less that the fixed image explains, the less its word counts.
    explained = max(correlation(target, target - residual), 0) ** 2
    error = tuning.CONTRAST_ERROR * sigma * np.sqrt((1 - explained) / (explained + 1e-6) + 0.25)
    # Edges that only the prediction has dilute the step, as noise dilutes a regression's slope.
    shared = (jacobian * weights * derivatives(observed)).sum(axis=1) / (np.diag(normal) + 1e-20)
    shared = shared.clip(MIN_SHARED, 1)
    return offset / shared, (radius / error) ** 2 * shared


def register_contrasts(fixed: Image, moving: Image) -> tuple[Array, float]:
    """The motion from one head to the other, by both measures in turn, and its error in mm."""
    radius = diameter(fixed) / 2
    fixed, moving = fixed.shrunk(radius / 32), moving.shrunk(radius / 32)
    brain = brain_mask(fixed, 2 * radius).astype(np.float32)
    centre, motion = centre_of(brain, fixed.affine), np.eye(4)
    sigma = 0.7 * max(radius / 32, fixed.zooms.min())
    for measure in coarse_offset, *[fine_offset] * 3:
        back = moving.moved(np.linalg.inv(motion)).on_grid(fixed.affine, brain.shape, 2)
        offset, precision = measure(fixed, Image(back, fixed.affine), brain, sigma, centre, radius)
        motion = motion @ rigid_about(offset * np.repeat([1, radius], 3), centre)
    return motion, float(radius / np.sqrt(precision[0] + 1e-6))
