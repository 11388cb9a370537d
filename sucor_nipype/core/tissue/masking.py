"""A brain mask from a corrected EPI volume, for measures and figures rather than for analysis."""

from __future__ import annotations

import numpy as np

from ..space.image import Image
from ..space.separable import blur
from ..space.types import Array
from .bias import bias_field
from .statistics import tissue_level, tissue_threshold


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
