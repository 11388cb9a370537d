"""Brain masks from a corrected EPI volume: a tight one for measures, and a generous one."""

from __future__ import annotations

from itertools import product

import numpy as np

from ..space.columns import steepness
from ..space.image import Image
from ..space.separable import blur
from ..space.types import Array
from .bias import bias_field
from .statistics import ramp, tissue_level, tissue_threshold

# Dropout shows as a dim rim, against the tissue around, where the field is steep, in Hz across the
# object. Each pair is the middle and the width of a soft threshold.
DIM_RIM, STEEP_HZ = (0.92, 0.25), (450, 700)
# As shares of the object: the deepest dropout, and how far it may lie outside the convex hull.
MAX_REACH, MAX_BULGE = 0.11, 0.02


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
    """`brain_mask`, grown where a steep field has darkened the brain's edge.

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
    from scipy.ndimage import distance_transform_edt  # late: it is slow to load

    brain = brain_mask(image, size)
    maps = brain.astype(np.float32), field, image.data
    share, hertz, signal = (Image(data, image.affine).shrunk(size / 64) for data in maps)
    inside, zooms = share.data > 0.5, share.zooms
    steep = bias_field(steepness(hertz.data, zooms) * size, inside, size / 40 / zooms, 1e-9)
    relative = signal.data / (bias_field(signal.data, inside, size / 8 / zooms, 1e-9) + 1e-20)
    rim = inside & (distance_transform_edt(inside, zooms) < size / 25)
    dim = 1 - ramp(bias_field(relative, rim, size / 30 / zooms, 1e-9), *DIM_RIM)
    reach = size * MAX_REACH * ramp(steep, *STEEP_HZ) * dim
    beyond = (distance_transform_edt(~inside, zooms) - reach).astype(np.float32)
    # A brain is nearly convex, so dropout is a hollow in it.
    added, edge = np.nonzero(~inside & (beyond < zooms.max())), np.argwhere(rim) * zooms
    directions = np.array([step for step in product(range(-3, 4), repeat=3) if any(step)], float).T
    directions /= np.linalg.norm(directions, axis=0)
    outside = np.transpose(added) * zooms @ directions - (edge @ directions).max(
        axis=0, initial=-np.inf
    )
    beyond[added] = np.maximum(beyond[added], outside.max(axis=1) - MAX_BULGE * size)
    return brain | (Image(beyond, share.affine).grown(brain.shape) < 0)
