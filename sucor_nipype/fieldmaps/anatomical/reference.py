"""An anatomical image taken apart: brightness without the coil's bias, and the brain."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from ...core.space.image import Image
from ...core.space.rigid import centre_of
from ...core.space.separable import blur
from ...core.space.types import Array
from ...core.tissue.bias import bias_field
from ...core.tissue.statistics import classes, median
from . import tuning


class AnatomicalReference:
    """Made from an image that is roughly aligned to a scan, and from that scan's brain mask."""

    def __init__(self, image: Image, mask: Image, size: float) -> None:
        self.mm, self.centre = size / tuning.ADULT_MM, centre_of(mask.data, mask.affine)
        image = image.shrunk(tuning.FINEST_VOXEL * self.mm)
        self.affine, self.zooms, shape = image.affine, image.zooms, image.data.shape
        padded = np.pad(mask.data.astype(np.float32), 1)
        corner = np.eye(4) - np.outer([1, 1, 1, 0], [0, 0, 0, 1])
        seen = Image(padded, mask.affine @ corner).on_grid(self.affine, shape)
        inner = self.around(seen, 3)
        inner = inner >= 0.8 * inner.max()
        self.brightness = self.bias_corrected(image.data, inner)
        self.brain = self.brain_near(seen, inner)

    def around(self, values: Array, sigma: float) -> Array:
        return blur(values.astype(np.float32, copy=False), sigma * self.mm / self.zooms)

    def bias_corrected(self, data: Array, inner: Array) -> Array:
        data = data / np.float32(median(data[inner]) or 1)
        for _ in range(2):
            solid = inner & (data > 0.7) & (data < 1.5)
            data /= bias_field(data, solid, tuning.COIL_SIGMA * self.mm / self.zooms, 1e-4, 1)
        return data

    def brain_near(self, seen: Array, inner: Array) -> Array:
        """The thick tissue that the scan's brain touches.

        `brain_mask` would not do: the scan's outline is distorted, and a T1w's brain runs on into
        the scalp and the neck.
        """
        tissue = (self.brightness > tuning.BRAIN_THRESHOLD) & (self.around(seen, 6) > 0.05)
        labels, count = ndimage.label(self.around(tissue, 2.5) > 0.85)
        shared = np.bincount(labels[inner], minlength=count + 1) * (np.arange(count + 1) > 0)
        core = (shared > 0.02 * shared.max())[labels] | (self.around(seen, 5) > 0.97)
        brain = core | (tissue & (self.around(core, 2.5) > 0.1))
        return brain | (self.around(brain, 3) > 0.6)

    def maps(self, voxel: float) -> tuple[list[Array], list[Array]]:
        """The share of each class of brightness in voxels of that size, and the brain's nearby."""
        sigmas = np.sqrt(np.maximum(np.square(0.42 * voxel / self.zooms) - 0.15, 0.01))
        shares = classes(
            self.brightness, tuning.DARKEST, tuning.BRIGHTEST, tuning.BRIGHTNESS_CLASSES
        )
        depths = [self.around(self.brain, sigma) for sigma in tuning.DEPTH_SIGMAS]
        return [blur(share, sigmas) for share in shares], depths
