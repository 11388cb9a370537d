"""A 3D array that knows its place in the world, and one that also knows its distortion."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from nibabel.affines import from_matvec

from .rigid import coverage, is_identity, mapped_grid, resample, voxel_sizes
from .separable import linear_matrix, shrink, transform
from .types import Array, Encoding


@dataclass(frozen=True)
class Image:
    data: Array
    affine: Array

    @property
    def zooms(self) -> Array:
        return voxel_sizes(self.affine)

    def shrunk(self, voxel: float | Array) -> Image:
        """With voxels of about ``voxel`` mm over the same field of view, if it has finer ones."""
        old = np.array(self.data.shape)
        new = np.clip(np.round(old * self.zooms / voxel), np.minimum(old, 4), old).astype(int)
        scaling = np.diag([*(old / new), 1.0])
        scaling[:3, 3] = (old / new - 1) / 2
        return Image(shrink(self.data, new.tolist()), self.affine @ scaling)

    def cropped(self, low: Array, high: Array) -> Image:
        """The voxels from ``low`` to ``high``, as far as it has them."""
        starts = np.clip(np.floor(low), 0, np.subtract(self.data.shape, 1)).astype(int)
        box = tuple(map(slice, starts, np.maximum(np.ceil(high).astype(int), starts) + 1))
        return Image(self.data[box].copy("K"), self.affine @ from_matvec(np.eye(3), starts))

    def grown(self, shape: tuple[int, ...]) -> Array:
        """The values on a finer grid over the same field of view."""
        pairs = zip(self.data.shape, shape, strict=True)
        return transform([linear_matrix(old, new) for old, new in pairs], self.data)

    def on_grid(self, affine: Array, shape: tuple[int, ...], order: int = 1) -> Array:
        """The values at the voxels of another grid."""
        return resample(
            self.data, np.linalg.solve(self.affine, affine), shape, order, tolerance=0.02
        )

    def covers(self, affine: Array, shape: tuple[int, ...]) -> Array:
        """1 at the voxels of another grid that lie in its field of view, and 0 elsewhere."""
        matrix = np.linalg.solve(self.affine, affine)
        if shape == self.data.shape and is_identity(matrix, shape):
            return np.broadcast_to(np.float32(1), shape)
        return coverage(mapped_grid(matrix, shape), self.data.shape)

    def moved(self, motion: Array) -> Image:
        """The same image after a map between world points."""
        return Image(self.data, motion @ self.affine)


@dataclass(frozen=True)
class EpiGrid:
    """A scan's voxels, and how they were phase-encoded."""

    affine: Array
    shape: tuple[int, ...]
    encoding: Encoding


@dataclass(frozen=True)
class EpiImage(Image):
    """One distorted volume on its own grid. ``coverage`` is 0 where it holds no measurement."""

    encoding: Encoding
    coverage: Array | None = None

    @property
    def grid(self) -> EpiGrid:
        return EpiGrid(self.affine, self.data.shape, self.encoding)

    def measured_on(self, affine: Array, shape: tuple[int, ...]) -> Array:
        """1 at the voxels of another grid where it holds a measurement, and 0 elsewhere."""
        seen = self.covers(affine, shape)
        if self.coverage is None:
            return seen
        return seen * Image(self.coverage, self.affine).on_grid(affine, shape)
