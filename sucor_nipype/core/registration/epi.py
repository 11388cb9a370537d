"""Rigid registration of one EPI volume to another of like contrast."""

from __future__ import annotations

from functools import cache, partial

import numpy as np

from ..space.columns import slope
from ..space.image import Image
from ..space.rigid import coverage, surface_displacement
from ..space.sampling import Interpolator
from ..space.separable import blur
from ..space.types import Array
from ..tissue.statistics import diameter, tissue_level, tissue_threshold
from . import tuning
from .rigid import motion_jacobian, register
from .similarity import RobustDifference, correlation, mutual_information


def local_contrast(small: Image, voxel: float) -> Array:
    """An image over its local mean, which cancels the bias field and much of the contrast."""
    data, sigmas = small.data / np.float32(tissue_level(small.data)), voxel / small.zooms
    return blur(data, 0.6 * sigmas) / (blur(data, 3 * sigmas) + 0.2)


class EpiRegistration:
    """Aligns images to a fixed one by their local contrast, from coarse to fine.

    A motion takes world points of the fixed image to those of the moving one.

    Parameters
    ----------
    fixed
        A magnitude volume.
    """

    # Whether a distorted volume is to be compared with its Jacobian modulation.
    modulates = True
    # Under this `agreement`, a fit may be anywhere.
    min_agreement = tuning.LIKE_CONTRAST

    def __init__(self, fixed: Image) -> None:
        self.size = diameter(fixed)
        self.voxels = [self.size / across for across in tuning.VOXELS_ACROSS]
        self.level = cache(partial(FixedLevel, fixed))

    def fixed_levels(self, moving: Image, motion: Array, voxels: list[float]) -> list[FixedLevel]:
        """What a moving image in some position is compared with, at each of some resolutions."""
        return [*map(self.level, voxels)]

    def align(self, moving: Image, start: Array | None = None, finest_only: bool = False) -> Array:
        motion = np.eye(4) if start is None else start
        for level in self.fixed_levels(moving, motion, self.voxels[-1 if finest_only else 0 :]):
            motion = register(level.similarity(moving), motion)
        return motion

    def agreement(self, moving: Image, motion: Array) -> tuple[float, float]:
        return self.level(self.voxels[-1]).agreement(moving, motion)

    def displacement(self, motion: Array) -> float:
        """How far a motion takes the object's surface, in mm."""
        return surface_displacement(motion, self.level(self.voxels[0]).centre, self.size)


class FixedLevel:
    """Points in and around the fixed image's tissue, and how their values change with
    motion."""

    def __init__(self, fixed: Image, voxel: float) -> None:
        self.voxel, small = voxel, fixed.shrunk(voxel)
        image, tissue = local_contrast(small, voxel), small.data >= tissue_threshold(small.data)
        index = np.flatnonzero(blur(tissue.astype(np.float32), [1, 1, 1]) > 0.1)
        voxels = np.unravel_index(index[:: (index.size // tuning.MAX_POINTS) | 1], image.shape)
        self.values = image[voxels]
        self.points = small.affine[:3, :3] @ np.array(voxels) + small.affine[:3, 3:]
        self.centre = self.points.mean(axis=1)
        arms = self.points - self.centre[:, None]
        self.radius = float(np.linalg.norm(arms, axis=0).max())
        slopes = np.array([slope(image, axis)[voxels] for axis in range(3)])
        moves = motion_jacobian(arms, np.linalg.solve(small.affine[:3, :3].T, slopes))
        self.jacobian = np.array([*moves, self.values, np.ones_like(self.values)], np.float32)

    def similarity(self, moving: Image) -> RobustDifference:
        small = moving.shrunk(self.voxel)
        sample = partial(self.sample, Interpolator(local_contrast(small, self.voxel), 1), small)
        return RobustDifference(
            self.values, self.jacobian, sample, self.centre, self.radius, self.voxel
        )

    def agreement(self, moving: Image, motion: Array) -> tuple[float, float]:
        """The correlation and the mutual information of the two images' local contrast."""
        values, covered = self.similarity(moving).sample(motion)
        pair = values[covered > 0.5], self.values[covered > 0.5]
        return correlation(*pair), mutual_information(*pair, bins=16)

    def sample(self, sampler: Interpolator, grid: Image, motion: Array) -> tuple[Array, Array]:
        to_voxels = np.linalg.solve(grid.affine, motion)
        points = to_voxels[:3, :3] @ self.points + to_voxels[:3, 3:]
        return sampler(points), coverage(points, grid.data.shape)
