"""Registration of an EPI volume to an undistorted image of another contrast, by synthesis."""

from __future__ import annotations

import numpy as np

from ..space.columns import slope, steepness
from ..space.image import Image
from ..space.separable import blur
from ..space.types import Array
from ..tissue.bias import bias_corrected, bias_field
from ..tissue.masking import brain_mask
from ..tissue.statistics import class_means, classes, median, spread_over
from .epi import EpiRegistration, FixedLevel
from .similarity import correlation

VOXELS_ACROSS = 64


class SynthesisRegistration(EpiRegistration):
    """Aligns EPI volumes to what a gradient-echo magnitude predicts of them.

    The prediction is learnt from each volume: one brightness for each class of the magnitude's
    voxels, by their own brightness and their depth in the brain. Further terms follow the field's
    slopes, for dropout and pile-up. So the volumes need no Jacobian modulation, which a gradient
    echo defies, and a field is judged by the geometry alone.

    Parameters
    ----------
    fixed, field
        The magnitude, and the field in Hz.
    per_hz
        The EPI's displacement by 1 Hz, in world mm.

    References
    ----------
    Roche A, et al. (1998). The correlation ratio as a new similarity measure for multimodal image
    registration. MICCAI, 1115-1124.
    """

    modulates, min_agreement = False, 0.3

    def __init__(self, fixed: Image, field: Image, per_hz: Array) -> None:
        super().__init__(fixed)
        self.grid = small = fixed.shrunk(self.size / VOXELS_ACROSS)
        brain, sigmas = brain_mask(small, self.size).astype(np.float32), self.size / small.zooms
        near, far = blur(brain, sigmas / 70), blur(brain, sigmas / 30)
        flat = bias_corrected(small, self.size).data
        flat /= bias_field(flat.clip(0.7, 1.3), near > 0.9, sigmas / 20, 0.01, 1)
        self.brain = near > 0.05
        self.region = region = (far > 0.003) | (flat > 0.3)
        hertz = field.on_grid(small.affine, brain.shape)
        along = np.linalg.solve(small.affine[:3, :3], per_hz).astype(np.float32)
        stretch = sum(slope(hertz, axis)[region] * along[axis] for axis in range(3))
        steep = steepness(hertz, small.zooms)
        steep = np.log(steep[region] / (median(steep[brain > 0]) + 1e-9) + 1e-3)
        depths = classes(near[region], 0, 1, 4) + classes(far[region], 0.5, 1, 2)[1:]
        tissues = np.array(classes(flat[region], 0, 1.5, 7))[:, None] * depths
        # The classes of an even field are left out, since the tissues stand for them.
        losses = classes(steep, 0.5, 3.5, 4)[1:] + classes(np.asarray(stretch), -0.6, 0.6, 5)
        del losses[-3]
        self.memberships = np.vstack([*tissues, losses * (flat * near)[region]], dtype=np.float32)

    def compared(self, moving: Image, motion: Array) -> tuple[Array, Array, Array]:
        """On the magnitude's grid: a moving image, its prediction, and where it has data."""
        grid, region = (self.grid.affine, self.region.shape), self.region
        seen = bias_corrected(moving.shrunk(self.size / VOXELS_ACROSS), self.size)
        seen, predicted = seen.moved(np.linalg.inv(motion)), np.zeros(region.shape, np.float32)
        values, covered = seen.on_grid(*grid, order=2), seen.covers(*grid)
        some = spread_over(self.memberships.shape[1])
        means = class_means(self.memberships[:, some], values[region][some], covered[region][some])
        predicted[region] = (means @ self.memberships).clip(0)
        return values, predicted, covered

    def fixed_levels(self, moving: Image, motion: Array, voxels: list[float]) -> list[FixedLevel]:
        predicted = Image(self.compared(moving, motion)[1], self.grid.affine)
        return [FixedLevel(predicted, voxel) for voxel in voxels]

    def agreement(self, moving: Image, motion: Array) -> tuple[float, float]:
        """Mostly that of the brain's fine detail, since dropout eats at the outline."""
        *images, covered = self.compared(moving, motion)
        level = FixedLevel(Image(images[1], self.grid.affine), self.voxels[-1])
        outline, information = level.agreement(moving, motion)
        inside = self.brain & (blur(covered, [1, 1, 1]) > 0.95)
        sigmas = self.size / VOXELS_ACROSS / self.grid.zooms
        details = ((blur(each, sigmas / 2) - blur(each, 1.5 * sigmas))[inside] for each in images)
        return (outline + 2 * correlation(*details)) / 3, information
