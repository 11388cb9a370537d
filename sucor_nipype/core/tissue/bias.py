"""Bias fields: the smooth factor by which a receive coil, or its correction, scales an image."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from nibabel.affines import apply_affine, from_matvec

from ..space.image import Image
from ..space.polynomials import monomial_forms, quadratic_form, quadratic_terms
from ..space.separable import blur
from ..space.types import Array
from .statistics import tissue_level, tissue_threshold

# As a share of the object: wider than the ventricles, and narrower than a coil's element.
BIAS_SIGMA = 1 / 14
# As shares of tissue. Brighter is fat or pile-up.
CEILING = 2.5
# A surface array falls to a third in the middle of a head. Much lower, noise would pass for tissue.
ROUNDS, MIN_BIAS = 4, 0.2


def bias_field(
    values: Array, weight: Array, sigmas: Sequence[float] | Array, floor: float, prior: float = 0
) -> Array:
    """The smooth part of an image, by normalised convolution.

    Parameters
    ----------
    values, weight : 3D arrays
        The image, and how much each voxel counts: 1 in tissue, and 0 in air.
    sigmas
        Of the Gaussian, in voxels.
    floor, prior
        Where the local weight is well under ``floor``, the result tends to ``prior``.

    Returns
    -------
    3D array
        In the units of ``values``.

    References
    ----------
    Knutsson H, Westin CF (1993). Normalized and differential convolution. CVPR, 515-523.
    """
    weight = weight.astype(np.float32, copy=False)
    return (blur(values * weight, sigmas) + floor * prior) / (blur(weight, sigmas) + floor)


def bias_corrected(image: Image, size: float) -> Image:
    """An image over its bias field, so that tissue is near 1. ``size`` is the object's, in mm.

    Tissue is told from air and fat against the field so far, so each round reaches deeper.
    """
    small = image.shrunk(size / 48)
    level = np.float32(tissue_level(small.data) or 1)
    data, sigmas = small.data / level, BIAS_SIGMA * size / small.zooms
    threshold, bias = tissue_threshold(data), np.ones_like(data)
    for _ in range(ROUNDS):
        tissue = (data >= threshold * bias).astype(np.float32)
        thick = tissue * blur(tissue, sigmas / 3) ** 4  # the scalp is thin, and its fat is bright
        bias = bias_field(np.minimum(data, 1.6 * bias), thick, sigmas, 0.003, 1).clip(MIN_BIAS)
    field = Image(bias * level, small.affine).grown(image.data.shape)
    return Image(np.clip(image.data / field, 0, CEILING), image.affine)


def relative_bias(first: Array, second: Array) -> Array:
    """The quadratic that best fits the log of two images' ratio, less its outliers.

    Both are in units of their tissue, and on one grid.

    Unlike `bias_field`, it is too stiff to take a displaced edge for a change of brightness.
    """
    bright = np.flatnonzero(np.minimum(first, second) > 0.3)
    if len(bright) < 100:
        return np.zeros_like(first)
    voxels = np.unravel_index(bright[:: len(bright) // 5000 + 1], first.shape)
    to_unit = from_matvec(np.diag(2 / np.maximum(np.subtract(first.shape, 1), 1)), -np.ones(3))
    design = quadratic_terms(*apply_affine(to_unit, np.transpose(voxels)).T)
    ratio, fitted = np.log(first[voxels] / second[voxels]), np.zeros(len(voxels[0]))
    for _ in range(4):
        weighted = design / (1 + np.square((ratio - fitted) / 0.15))
        weights = np.linalg.solve(weighted @ design.T + 0.01 * np.eye(10), weighted @ ratio)
        fitted = weights @ design
    form = to_unit.T @ np.tensordot(weights, monomial_forms(), 1) @ to_unit
    reverse = [2, 1, 0, 3]  # transposed, a NIfTI array is in memory order
    smooth = quadratic_form(form[reverse][:, reverse], first.shape[::-1]).T
    return np.clip(smooth, np.float32(fitted.min()), np.float32(fitted.max()))
