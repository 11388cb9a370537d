"""The brain in a T1w, and the white matter and the ventricles in that."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..space.image import Image
from ..space.rigid import centre_of
from ..space.separable import blur
from ..space.types import Array
from .background import without_background_noise
from .bias import bias_corrected, bias_field
from .morphology import filled, large_parts
from .statistics import diameter, object_size, quantile, ramp, sample

# Lengths are in mm of an adult, whose brain has this diameter, and are scaled to the head at hand.
# A whole head with its neck has a larger one.
ADULT_MM, BRAIN_IN_HEAD = 155, 0.8
# The sigmas that part the brain from the scalp, that close its sulci, and that of the coil.
OPENING, CLOSING, COIL = 2.5, 6, 16
# No brain lies so far from the middle of its white matter; and the ventricles lie this deep in it.
RADIUS, VENTRICLE_DEPTH = 112, 20
# In units of tissue: fluid and bone are darker than the first, and fat brighter than the second.
DARK, FAT = 0.45, 1.7
# In units of white matter. Anything brighter is blood, or a lesion that took up contrast agent.
BRIGHTEST_WHITE = 1.35
# A second part that has this share of the largest is the other hemisphere.
HEMISPHERE = 0.5


@dataclass(frozen=True)
class Segmentation:
    """Shares from 0 to 1, the bias field on their grid, and the brain's diameter in mm.

    ``tissues`` has those of the deep ``white_matter`` and ``csf``. It is empty if the image
    lacks an adult's contrast.
    """

    brain: Image
    tissues: dict[str, Image]
    bias: Array
    size: float


def segment(t1w: Image) -> Segmentation | None:
    """Find the brain as the basin of its white matter, and its tissues by their brightness.

    Muscle is as bright as grey matter, so no threshold parts the two. But every way from the white
    matter to the scalp leads through something darker.

    Parameters
    ----------
    t1w
        With or without its scalp, with any bias field, or with an MP2RAGE's noisy background.

    Returns
    -------
    Segmentation or None
        On a grid of about 1.5 mm, for an adult. None if nothing in it is like a brain.

    References
    ----------
    Hahn HK, Peitgen HO (2000). The skull stripping problem in MRI solved by a single 3D watershed
    transform. MICCAI, 134-143.
    """
    t1w = without_background_noise(t1w, diameter(t1w))
    size = BRAIN_IN_HEAD * diameter(t1w)
    image = t1w.shrunk(size / 88)
    head = Head(image, size)
    if not (core := head.core(image)).any() or not (region := head.brain(core)).any():
        return None
    size, coarse = object_size(region, image.zooms), Image(region.astype(np.float32), image.affine)
    image = t1w.shrunk(size / 104)
    brain = coarse.grown(image.data.shape)
    head = Head(image, size)
    bright = head.flatten(brain > 0.5)
    level = float(image.data[bright].mean()) if bright.any() else 1
    bias = bias_field(image.data / np.float32(level), bright, COIL * head.per_mm, 1e-3, 1)
    return Segmentation(Image(brain, image.affine), head.tissues(brain > 0.5), bias, size)


class Head:
    """A T1w without its bias field. ``size`` is about that of its brain."""

    def __init__(self, image: Image, size: float) -> None:
        self.affine, self.per_mm = image.affine, size / ADULT_MM / image.zooms
        self.data = self.around(bias_corrected(image, 1.1 * size).data, 0.7)

    def around(self, values: Array, sigma: float) -> Array:
        return blur(values.astype(np.float32, copy=False), sigma * self.per_mm)

    def core(self, raw: Image) -> Array:
        """Thick white matter. The neck's muscle may be as thick, and is darker in the raw image."""
        solid = (self.data > 1) & (self.data < FAT)
        return large_parts(self.around(solid, OPENING) > 0.8, np.square(raw.data), HEMISPHERE)

    def brain(self, core: Array) -> Array:
        """With its sulci, its cisterns and any lesion; and a thin layer of the fluid around it."""
        from skimage.segmentation import watershed  # late: it is slow to load

        places, tissue = np.ix_(*map(np.arange, core.shape)), self.data > DARK
        arms = zip(places, centre_of(core, np.eye(4)), self.per_mm, strict=True)
        far = sum(np.square((place - middle) / scale) for place, middle, scale in arms) > RADIUS**2
        thin_fat = (self.data > FAT) & (self.around(tissue, 3) < 0.75)
        markers = np.where(core, 1, 2 * (far | thin_fat)).astype(np.int8)
        basin = watershed(-self.data, markers, mask=tissue) == 1
        thick = large_parts(self.around(basin, OPENING) > 0.8, core, HEMISPHERE)
        thick |= basin & (self.around(thick, OPENING) > 0.1)
        wide = filled(self.around(thick, CLOSING) > 0.2)
        return np.asarray((self.around(wide, CLOSING) > 0.78) | (self.around(thick, 2) > 0.3))

    def flatten(self, brain: Array) -> Array:
        """Put it in units of the white matter nearby, and say where that is."""
        for _ in range(2):
            data, (grey, level) = self.data, two_medians(self.data[brain])
            bright = brain & (data > (grey + level) / 2) & (data < BRIGHTEST_WHITE * level)
            self.data = data / bias_field(data, bright, COIL * self.per_mm, 1e-4, level)
        return np.asarray(bright)

    def tissues(self, brain: Array) -> dict[str, Image]:
        data, depth = self.data, self.around(brain, VENTRICLE_DEPTH / 2)
        grey = min(np.divide(*two_medians(data[brain])), 0.99)
        white = ramp(data, (grey + 1) / 2, 1 - grey) * (brain & (data < BRIGHTEST_WHITE))
        # In a newborn, or in an image of another weighting, the bright tissue is the cortex.
        if np.vdot(depth, white) <= white.sum() * depth[brain].mean():
            return {}
        white *= depth > 0.92 * depth.max()  # near a coil's element, cortex may be as bright
        deep = depth > 0.97 * depth.max()
        fluid = min(quantile(data[deep], 0.005), grey / 2)
        csf = (1 - ramp(data, (fluid + grey) / 2, 0.8 * (grey - fluid))) * deep
        return {"white_matter": Image(white, self.affine), "csf": Image(csf, self.affine)}


def two_medians(values: Array) -> tuple[float, float]:
    """The levels of grey and white matter, among values of which some are fluid or blood."""
    values = sample(values, 10_000)
    grey, white = quantile(values, 0.3), quantile(values, 0.75)
    for _ in range(6):
        kept = values[(values > 0.5 * white) & (values < BRIGHTEST_WHITE * white)]
        middle = (grey + white) / 2
        parts = kept[kept < middle], kept[kept >= middle]
        grey, white = (quantile(np.r_[part, middle], 0.5) for part in parts)
    return grey, white
