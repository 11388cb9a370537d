"""An anatomical image taken apart: brightness without the coil's bias, and the brain."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from nibabel.affines import apply_affine

from ..space.image import Image
from ..space.rigid import centre_of
from ..space.separable import blur, gaussian_matrix, transform
from ..space.types import Array
from ..tissue.bias import bias_field
from ..tissue.morphology import large_parts
from ..tissue.statistics import classes, median, ramp
from . import tuning


class AnatomicalReference:
    """Made from an image that is roughly aligned to a scan, and from that scan's brain mask."""

    def __init__(self, image: Image, mask: Image, size: float) -> None:
        self.mm, self.centre = size / tuning.ADULT_MM, centre_of(mask.data, mask.affine)
        corner = np.eye(4) - np.outer([1, 1, 1, 0], [0, 0, 0, 1])
        mask = Image(np.pad(mask.data.astype(np.float32), 1), mask.affine @ corner)
        head = image.shrunk(tuning.HEAD_VOXEL * self.mm)
        seen = mask.on_grid(head.affine, head.data.shape)
        inner = blur(seen, 3 * self.mm / head.zooms)
        inner = inner >= 0.8 * inner.max()
        bias = Image(self.bias_of(head, inner), head.affine)
        whole = Image(image.data / bias.grown(image.data.shape), image.affine)
        self.flesh = Image(ramp(whole.data, tuning.AIR_THRESHOLD, 0.15), image.affine).shrunk(
            head.zooms
        )

        voxels = apply_affine(
            np.linalg.solve(image.affine, head.affine), np.argwhere(inner | (seen > 0.5))
        )
        margin = tuning.MARGIN * self.mm / image.zooms
        self.brightness = near = whole.cropped(
            voxels.min(axis=0) - margin, voxels.max(axis=0) + margin
        )
        tissue = Image((near.data > tuning.BRAIN_THRESHOLD).astype(np.float32), near.affine)
        tissue = tissue.shrunk(tuning.COARSE_VOXEL * self.mm)
        self.zooms = tissue.zooms
        brain = self.brain_near(tissue.data, mask.on_grid(tissue.affine, tissue.data.shape))
        self.brain = Image(brain.astype(np.float32), tissue.affine)

    def around(self, values: Array, sigma: float) -> Array:
        return blur(values.astype(np.float32, copy=False), sigma * self.mm / self.zooms)

    def bias_of(self, image: Image, inner: Array) -> Array:
        bias = np.full_like(image.data, median(image.data[inner]) or 1)
        for _ in range(2):
            solid = inner & ((data := image.data / bias) > 0.7) & (data < 1.5)
            bias *= bias_field(data, solid, tuning.COIL_SIGMA * self.mm / image.zooms, 1e-4, 1)
        return bias

    def brain_near(self, share: Array, seen: Array) -> Array:
        """The thick tissue that the scan's brain touches.

        `brain_mask` would not do: the scan's outline is distorted, and a T1w's brain runs on into
        the scalp and the neck.
        """
        share, deep = share * (self.around(seen, 6) > 0.05), self.around(seen, 5) > 0.97
        core = large_parts(self.around(share, 2.2) > 0.85, seen, 0.02) | deep
        brain = core | ((share > 0.5) & (self.around(core, 2.5) > 0.1))
        return brain | (self.around(brain, 3) > 0.6)

    def maps(self, voxel: float) -> tuple[list[Image], list[Image]]:
        """The share of each class of brightness in voxels of that size, and the brain's nearby."""
        fine = self.brightness
        grid = fine.shrunk(0.55 * voxel)
        # Sampling the maps will blur them too.
        variances = np.maximum(np.square(0.42 * voxel) - 0.15 * np.square(grid.zooms), 0.02)
        sizes = zip(fine.data.shape, grid.data.shape, np.sqrt(variances) / fine.zooms, strict=True)
        matrices = [gaussian_matrix(*size) for size in sizes]
        shares = [Image(transform(matrices, share), grid.affine) for share in self.classes]
        depths = (self.around(self.brain.data, sigma) for sigma in tuning.DEPTH_SIGMAS)
        return shares, [Image(depth, self.brain.affine) for depth in depths]

    @cached_property
    def classes(self) -> list[Array]:
        limits = tuning.DARKEST_CLASS, tuning.BRIGHTEST_CLASS
        return classes(self.brightness.data, *limits, tuning.BRIGHTNESS_CLASSES)
