"""The background of an MP2RAGE, which is noise as bright as tissue."""

from __future__ import annotations

import numpy as np

from ..space.image import Image
from ..space.separable import blur
from .statistics import has_dark_air, ramp, tissue_level

# The mean second difference, as a share of tissue. A ratio of noise has about 0.7, and anatomy,
# along its smoothest axis, under 0.2.
NOISE_ROUGHNESS, ROUGHNESS_RAMP = 0.36, 0.16


def without_background_noise(image: Image, size: float) -> Image:
    """Darken what is rough along every axis, as air and bone are in a ratio image.

    An edge is smooth along at least one axis, and stays. A magnitude image is returned as it is.
    ``size`` is the object's diameter in mm.
    """
    if min(image.data.shape) < 3 or has_dark_air(image.data):
        return image
    data = np.asarray(image.data, np.float32)
    data = data - min(float(data.min()), 0)  # some converters give a ratio from -0.5 to 0.5
    parts = []
    for axis in range(3):
        rough = np.pad(
            np.abs(np.diff(data, 2, axis)), [(int(a == axis),) * 2 for a in range(3)], "edge"
        )
        small = Image(rough, image.affine).shrunk(size / 100)
        parts.append(blur(small.data, [0.5] * 3))
    roughness = np.min(parts, axis=0) / np.float32(tissue_level(data) or 1)
    signal = 1 - ramp(roughness, NOISE_ROUGHNESS, ROUGHNESS_RAMP)
    return Image(data * Image(signal, small.affine).grown(data.shape), image.affine)
