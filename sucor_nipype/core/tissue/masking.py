"""Brain masks from a corrected EPI volume: a tight one for measures, and a generous one."""

from __future__ import annotations

import numpy as np

from ..space.image import Image
from ..space.separable import blur
from ..space.types import Array
from .bias import bias_field
from .statistics import tissue_level, tissue_threshold

# Sigmas, as shares of the object. The margin comes to about one of its sigma.
CLOSING, MARGIN = 1 / 14, 1 / 70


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


def analysis_mask(image: Image, size: float) -> Array:
    """`brain_mask` with its hollows filled and a margin, so that it loses no brain.

    Parameters
    ----------
    image
        A corrected EPI volume.
    size
        The object's diameter in mm.

    Returns
    -------
    3D boolean array
    """

    def near(mask: Array, sigma: float) -> Array:
        return blur(mask.astype(np.float32), sigma * size / image.zooms)

    brain = brain_mask(image, size)
    # Dropout leaves hollows above the sinuses and the ear canals, which a closing fills.
    closed = near(near(brain, CLOSING) > 0.1, CLOSING) > 0.9
    return np.asarray(near(brain | closed, MARGIN) > 0.16)
