"""Brain masks from a corrected EPI volume: a tight one for measures, and a generous one."""

from __future__ import annotations

from itertools import product

import numpy as np

from ..space.columns import steepness
from ..space.image import Image
from ..space.separable import blur
from ..space.types import Array
from .bias import bias_field
from .morphology import distance_from, filled, large_parts
from .statistics import ramp, tissue_level, tissue_threshold

# Dropout shows as a dimming of the tissue beside it, where the field is steep: in log Hz across the
# object. Each pair is the middle and the width of a soft threshold. All were chosen on simulations.
DIMMED, STEEP = (1.02, 0.36), (5.05, 2.6)
# As shares of the object: the deepest dropout, and how far it may lie outside the convex hull.
MAX_REACH, MAX_BULGE = 0.1, 0.033
# Tissue this bright and this near is a thin part of the brain, such as a temporal pole.
MIN_BRIGHTNESS, MAX_THIN_PART = 0.58, 0.047
# An island with less than this share of the brain's volume is muscle near the coil.
MIN_ISLAND = 0.25
# As shares of the object: the sigmas of the layer that may be scalp, and of a usual distortion.
SCALP_DEPTH, MAX_SHIFT = 1 / 30, 1 / 35


def brain_mask(image: Image, size: float) -> Array:
    """The thick part of the object, grown back to the tissue's edge: no scalp and no eyes.

    The morphology is Gaussian, so it scales with the object and suits any voxel size.
    """
    small = image.shrunk(size / 64)

    def local_mean(values: Array, fraction_of_size: float) -> Array:
        return blur(values.astype(np.float32), size * fraction_of_size / small.zooms)

    def thickest(share: Array, least: float) -> Array:
        return share >= least * share.max()

    # Against the tissue nearby, the skull is dark even where the coil makes the scalp bright.
    tissue = small.data >= tissue_threshold(small.data)
    clipped = np.minimum(small.data, 2 * tissue_level(small.data))
    nearby = bias_field(clipped, tissue, size / 12 / small.zooms, 1e-6)
    tissue &= small.data >= 0.5 * nearby

    core = thickest(local_mean(tissue, 1 / 48), 0.88)
    bulk = local_mean(core, 1 / 12)
    core = (core & thickest(bulk, 0.3)) | thickest(bulk, 0.6)  # less the eyes, plus the dark nuclei
    edge = local_mean((tissue & (local_mean(core, 1 / 48) > 0.07)) | core, 1 / 70)
    return thickest(Image(edge, small.affine).grown(image.data.shape), 0.5)


def analysis_mask(image: Image, field: Array, size: float) -> Array:
    """`brain_mask`, grown into thin parts and lesions, and where a steep field has darkened the
    edge.

    Parameters
    ----------
    image
        A corrected EPI volume.
    field
        In Hz, on its grid.
    size
        The object's diameter in mm.

    Returns
    -------
    3D boolean array
    """
    brain = large_parts(tight := brain_mask(image, size), tight, MIN_ISLAND)
    maps = brain.astype(np.float32), field, image.data
    share, hertz, signal = (Image(data, image.affine).shrunk(size / 64) for data in maps)
    inside, zooms = share.data > 0.5, share.zooms
    depth, distance = (
        distance_from(part, zooms / size, limit)
        for part, limit in ((~inside, 1 / 24), (inside, MAX_REACH))
    )

    def nearby(values: Array, least_depth: float, sigma: float) -> Array:
        return bias_field(values, depth > least_depth, sigma * size / zooms, 1e-12)

    relative = signal.data / (nearby(signal.data, 0, 1 / 8) + 1e-20)
    steep = np.log(nearby(steepness(hertz.data, zooms) * size, 1 / 40, 1 / 30) + 10)
    dropout = ramp(steep, *STEEP) * (1 - ramp(nearby(relative, 1 / 50, 1 / 40), *DIMMED))
    # A brain is nearly convex, so dropout is a hollow in it.
    hollow = ~inside & (distance < MAX_REACH * dropout)
    beyond = beyond_hull(
        np.argwhere(hollow) * zooms, np.argwhere(inside & (depth < 1 / 25)) * zooms
    )
    hollow[hollow] = beyond / size < MAX_BULGE * (dropout[hollow] - 0.15)
    bright = blur(relative.clip(0, 1.3), size / 70 / zooms) > MIN_BRIGHTNESS
    near = inside | hollow | (bright & (distance < MAX_THIN_PART))
    grown = large_parts(near, inside, 0)  # not across the skull
    whole = filled(grown).astype(np.float32)  # a lesion may be as dark as air
    return brain | (Image(whole, share.affine).grown(brain.shape) > 0.5)


def mask_by_anatomy(image: Image, brain: Image, size: float, is_distorted: bool) -> Array:
    """An aligned T1w's ``brain``, and what of an EPI volume's cannot be scalp.

    That is its deep part, and any that the T1w does not cover; and, if it is still distorted, what
    lies near.
    """
    grid, own = (image.affine, image.data.shape), brain_mask(image, size)
    seen = brain.covers(*grid) > 0
    deep = blur(own.astype(np.float32), SCALP_DEPTH * size / image.zooms) > 0.97
    share = brain.on_grid(*grid)
    displaced = own & is_distorted & (blur(share, MAX_SHIFT * size / image.zooms) > 0.1)
    return np.asarray(np.where(seen, (share > 0.5) | deep | displaced, own))


def beyond_hull(points: Array, others: Array) -> Array:
    """How far (n, 3) points lie outside the convex hull of others, which may be flat or none."""
    directions = np.array([step for step in product(range(-3, 4), repeat=3) if any(step)], "f4").T
    directions /= np.linalg.norm(directions, axis=0)
    support = (others.astype(np.float32) @ directions).max(axis=0, initial=-np.inf)
    return (points.astype(np.float32) @ directions - support).max(axis=1)
