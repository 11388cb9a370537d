"""Where the data pin the field down, and where it is the prior's guess."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..space.image import Image
from ..space.separable import blur
from ..space.types import Array

HALF_SUPPORT_MISMATCH = 0.25
LEAST_MISMATCH = 0.03


def support_map(pair: Sequence[Image], tightest: Image, level: float, size: float) -> Array:
    """From 0 (none) to 100 (full), for a corrected pair whose tissue has the intensity ``level``.

    Support falls where there is no signal, where the pair still differs (dropout), and where
    ``tightest``, the smaller of the two Jacobians, shows pile-up. It is 50 where the mismatch,
    over that Jacobian, is a quarter of the local signal.
    """
    first, second, jacobian = (image.shrunk(size / 64) for image in (*pair, tightest))
    reach = size / 60 / first.zooms
    mismatch = (
        blur(np.square((first.data - second.data) / np.float32(level)), reach) + LEAST_MISMATCH**2
    )
    signal = np.minimum(first.data, second.data) / np.float32(level)
    usable = HALF_SUPPORT_MISMATCH * blur(signal * np.clip(jacobian.data, 0, 1), reach)
    support = 100 * np.square(usable) / (np.square(usable) + mismatch)
    return (Image(support, first.affine).grown(tightest.data.shape) + 0.5).astype(np.uint8)
