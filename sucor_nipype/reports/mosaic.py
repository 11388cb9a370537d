"""Slices through the head, laid side by side: two rows of planes that hold the PE axis."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..core.space.image import Image
from ..core.space.rigid import coverage
from ..core.space.sampling import Interpolator
from ..core.space.separable import interpolation_matrix, transform
from ..core.space.types import Array

CUTS = 5
PIXELS_ACROSS_OBJECT = 180
SIDES = (("L", "R"), ("P", "A"), ("I", "S"))


@dataclass(frozen=True)
class Label:
    text: str
    x: float
    y: float


@dataclass(frozen=True)
class Row:
    """Cuts across the ``normal`` axis, and their pixels' places along the other two, in voxels."""

    normal: int
    cuts: Array
    up: int
    heights: Array
    across: int
    widths: Array

    def sample(self, data: Array, cell: int) -> Array:
        planes = data.transpose(self.up, self.normal, self.across)[:, self.cuts].astype(np.float32)
        down, sideways = (
            interpolation_matrix(points, np.arange(data.shape[axis], dtype=float))
            for axis, points in ((self.up, self.heights), (self.across, self.widths))
        )
        spare = cell - len(self.widths)
        sideways = np.pad(sideways, ((spare // 2, spare - spare // 2), (0, 0)))
        return transform([down, None, sideways], planes).reshape(len(down), -1)


class Mosaic:
    """The world point behind each pixel. Right, front and top are to the right or up."""

    def __init__(self, mask: Image, pe_axis: int, size: float) -> None:
        cosines = mask.affine[:3, :3] / mask.zooms
        nearest = np.abs(cosines).argmax(axis=0)
        signs = np.sign(cosines[nearest, range(3)])
        voxels = np.argwhere(mask.data)
        margin = 0.09 * size / mask.zooms
        low = np.maximum(voxels.min(axis=0) - margin, -0.5)
        high = np.minimum(voxels.max(axis=0) + margin, np.array(mask.data.shape) - 0.5)
        steps = size / PIXELS_ACROSS_OBJECT / mask.zooms
        lines = [np.arange(low[a], high[a], steps[a])[:: int(signs[a])] for a in range(3)]

        normals = sorted({0, 1, 2} - {pe_axis}, key=lambda axis: -nearest[axis])
        planes = [
            sorted({0, 1, 2} - {normal}, key=lambda axis: nearest[axis]) for normal in normals
        ]
        cell = max(len(lines[across]) for across, _ in planes)
        rows, self.labels, top = [], [], 0
        self.affine, self.shape, self.cell = mask.affine, mask.data.shape, cell
        self.rows: list[Row] = []
        for normal, (across, up) in zip(normals, planes, strict=True):
            # Low cuts come first, because the field is strongest at the base of the brain.
            shares = (7, 20, 36, 58, 82) if nearest[normal] == 2 else (12, 30, 48, 66, 86)
            cuts = signs[normal] * np.percentile(
                signs[normal] * voxels[:, normal], shares, method="nearest"
            )
            row = np.full((3, len(lines[up]), CUTS, cell), np.nan)
            start = (cell - len(lines[across])) // 2
            panel = row[..., start : start + len(lines[across])]
            panel[across], panel[up], panel[normal] = (
                lines[across],
                lines[up][::-1, None, None],
                cuts[:, None],
            )
            self.rows.append(
                Row(normal, cuts.astype(int), up, lines[up][::-1], across, lines[across])
            )
            rows.append(row.reshape(3, len(lines[up]), -1))
            left, right = SIDES[nearest[across]]
            self.labels += [Label(left, 8, top + 14), Label(right, cell - 10, top + 14)]
            top += len(lines[up])
        points = np.concatenate(rows, axis=1)
        self.inside = np.isfinite(points[0])
        self.world = mask.affine[:3, :3] @ points[:, self.inside] + mask.affine[:3, 3:]

    def voxels(self) -> Array:
        """The flat indices, in Fortran's order, of the voxels in its cuts."""
        shown = np.zeros(self.shape, bool)
        for row in self.rows:
            shown.swapaxes(0, row.normal)[row.cuts] = True
        return np.flatnonzero(shown.ravel("F"))

    def sample(self, image: Image, order: int = 2) -> Array:
        if image.data.shape == self.shape and np.allclose(image.affine, self.affine):
            return np.concatenate([row.sample(image.data, self.cell) for row in self.rows])
        to_voxels = np.linalg.inv(image.affine)
        points = to_voxels[:3, :3] @ self.world + to_voxels[:3, 3:]
        values = Interpolator(image.data.astype(np.float32), order)(points)
        picture = np.zeros(self.inside.shape, np.float32)
        picture[self.inside] = values * (coverage(points, image.data.shape) > 0)
        return picture
