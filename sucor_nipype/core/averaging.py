"""Several volumes of one polarity made into one: aligned, less the outliers, and averaged."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .image import Image
from .parallel import each
from .registration import RigidRegistration
from .rigid import coverage, mapped_grid, resample
from .tissue import tissue_level
from .types import Array, Volume

# In terms of 1 - correlation between volumes, at a resolution where noise hardly counts.
ALWAYS_ALIKE = 0.01
NEVER_ALIKE = 0.08
OUTLIER_FACTOR = 5


@dataclass(frozen=True)
class Average:
    """The mean in the first volume's head position, and for each volume its motion in the world,
    whether it was used, and whether it differs so much that it may be another kind of scan."""

    volume: Volume
    motions: list[Array]
    used: list[bool]
    foreign: list[bool]


def average(volumes: Sequence[Volume]) -> Average:
    """Average volumes that share a grid and an encoding."""
    first = volumes[0]
    if len(volumes) == 1:
        return Average(first, [np.eye(4)], [True], [False])
    registration = RigidRegistration(Image(first.data, first.affine))
    motions = [
        np.eye(4),
        *each(lambda v: registration.align(Image(v.data, first.affine)), volumes[1:]),
    ]

    def aligned(index: int) -> tuple[Array, Array]:
        matrix = np.linalg.solve(first.affine, motions[index] @ first.affine)
        data, shape = volumes[index].data, first.data.shape
        moved = np.maximum(resample(data, matrix, shape, order=2, tolerance=0.05), 0)
        return moved, coverage(mapped_grid(matrix, shape), shape)

    # One pass to compare and one to add, so that memory does not grow with the volumes.
    def thumbnail(index: int) -> Array:
        small = Image(volumes[index].data, first.affine).shrunk(registration.size / 32)
        matrix = np.linalg.solve(small.affine, motions[index] @ small.affine)
        return resample(small.data, matrix, small.data.shape, order=2).ravel()

    distances = 1 - np.nan_to_num(np.corrcoef(each(thumbnail, range(len(volumes)))))
    typical = int(np.argmin(np.round(np.median(distances, axis=1) / NEVER_ALIKE * 4)))
    nearest = np.median(np.sort(distances, axis=1)[:, 1])
    used = distances[typical] <= np.clip(OUTLIER_FACTOR * nearest, ALWAYS_ALIKE, NEVER_ALIKE)

    total, count = np.zeros((2, *first.data.shape), np.float32)
    level = tissue_level(first.data)
    for index in np.flatnonzero(used):
        data, covered = aligned(index)
        covered += np.float32(1e-4)
        total += data * covered * np.float32(level / tissue_level(volumes[index].data))
        count += covered
    foreign = distances[typical] > NEVER_ALIKE
    return Average(replace(first, data=total / count), motions, used.tolist(), foreign.tolist())
