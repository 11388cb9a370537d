"""A brain mask from a corrected EPI volume, for measures and figures rather than for analysis."""

from __future__ import annotations

import numpy as np

from .image import Image
from .separable import blur
from .tissue import tissue_threshold
from .types import Array


def brain_mask(image: Image, size: float) -> Array:
    """The thick part of the object, grown back to the tissue's edge: no scalp and no eyes.

    The morphology is Gaussian, so it scales with the object and suits any voxel size.
    """
    small = image.shrunk(size / 56)

    def share(mask: Array, fraction_of_size: float) -> Array:
        return blur(mask.astype(np.float32), size * fraction_of_size / small.zooms)

    tissue = small.data >= tissue_threshold(small.data)
    thickness = share(tissue, 1 / 26)
    core = thickness >= 0.8 * thickness.max()
    core |= share(core, 1 / 12) > 0.55  # fills the dark nuclei of T2-weighted scans
    near_core = share(core, 1 / 30) > 0.04
    edge = share((tissue & near_core) | core, 1 / 90)
    return Image(edge, small.affine).grown(image.data.shape) >= 0.5 * edge.max()
