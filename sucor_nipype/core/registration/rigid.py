"""Rigid registration of one EPI volume to another of like contrast."""

from __future__ import annotations

import numpy as np

from ..space.image import Image
from ..space.rigid import coverage, rigid_matrix, surface_displacement
from ..space.sampling import Interpolator
from ..space.separable import blur
from ..space.types import Array
from ..tissue.statistics import diameter, robust_scale, tissue_level, tissue_threshold
from .similarity import correlation, mutual_information

VOXELS_ACROSS = (14, 28, 56)
MAX_POINTS = 30_000
MAX_STEPS = 15


def local_contrast(image: Image, voxel: float) -> Image:
    """The image over its local mean, which cancels coil bias and much of the contrast."""
    small = image.shrunk(voxel)
    zooms = small.zooms
    data = small.data / np.float32(tissue_level(small.data))
    return Image(
        blur(data, 0.6 * voxel / zooms) / (blur(data, 3 * voxel / zooms) + 0.2), small.affine
    )


class RigidRegistration:
    """Aligns images to a fixed one, by robust Gauss-Newton steps from coarse to fine.

    A motion takes world points of the fixed image to those of the moving one.
    """

    def __init__(self, fixed: Image) -> None:
        self.size = diameter(fixed)
        self.levels = [FixedLevel(fixed, self.size / across) for across in VOXELS_ACROSS]

    def align(self, moving: Image, start: Array | None = None, finest_only: bool = False) -> Array:
        motion = np.eye(4) if start is None else start
        for level in self.levels[-1:] if finest_only else self.levels:
            motion = level.descend(local_contrast(moving, level.voxel), motion)
        return motion

    def agreement(self, moving: Image, motion: Array) -> tuple[float, float]:
        """The correlation and the mutual information of the two images' local contrast."""
        level = self.levels[-1]
        values, covered = level.sample(local_contrast(moving, level.voxel), motion)
        pair = values[covered > 0.5], level.values[covered > 0.5]
        return correlation(*pair), mutual_information(*pair, bins=16)

    def displacement(self, motion: Array) -> float:
        """How far a motion takes the object's surface, in mm."""
        return surface_displacement(motion, self.levels[0].centre, self.size)


class FixedLevel:
    """Points in and around the fixed image's tissue, and how their values change with motion."""

    def __init__(self, fixed: Image, voxel: float) -> None:
        self.voxel = voxel
        image, plain = local_contrast(fixed, voxel), fixed.shrunk(voxel).data
        near_tissue = blur((plain >= tissue_threshold(plain)).astype(np.float32), [1, 1, 1]) > 0.1
        index = np.flatnonzero(near_tissue)
        index = index[:: (index.size // MAX_POINTS) | 1]
        voxels = np.unravel_index(index, plain.shape)
        self.values = image.data[voxels]
        self.points = image.affine[:3, :3] @ np.array(voxels) + image.affine[:3, 3:]
        self.centre = self.points.mean(axis=1)
        slopes = [
            np.gradient(image.data, axis=axis)[voxels] if size > 1 else np.zeros(index.size)
            for axis, size in enumerate(plain.shape)
        ]
        gradient = np.transpose(slopes) @ np.linalg.inv(image.affine[:3, :3])
        turning = np.cross(self.points.T - self.centre, gradient)
        self.design = np.column_stack([turning, gradient, self.values, np.ones(index.size)])

    def sample(self, moving: Image, motion: Array) -> tuple[Array, Array]:
        to_voxels = np.linalg.solve(moving.affine, motion)
        points = to_voxels[:3, :3] @ self.points + to_voxels[:3, 3:]
        return Interpolator(moving.data, order=1)(points), coverage(points, moving.data.shape)

    def descend(self, moving: Image, motion: Array) -> Array:
        radius = np.linalg.norm(self.points.T - self.centre, axis=1).max()
        for _ in range(MAX_STEPS):
            values, covered = self.sample(moving, motion)
            if covered.mean() < 0.1:
                break
            residual = values - self.values
            spread = robust_scale(residual[covered > 0]) + 1e-3
            weighted = self.design.T * (covered / (1 + (residual / (3 * spread)) ** 2))
            normal = weighted @ self.design
            step = -np.linalg.lstsq(
                normal + 1e-4 * np.diag(np.diag(normal)), weighted @ residual, 1e-12
            )[0][:6]
            displacement = np.linalg.norm(step[:3]) * radius + np.linalg.norm(step[3:])
            change = rigid_matrix(step * min(1, 2 * self.voxel / max(displacement, 1e-12)))
            change[:3, 3] += self.centre - change[:3, :3] @ self.centre
            motion = motion @ change
            if displacement < 0.005 * self.voxel:
                break
        return motion
