"""Several volumes of one polarity made into one: aligned, less the outliers, and averaged."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto

import numpy as np

from ..core.parallel import each
from ..core.registration import tuning
from ..core.registration.epi import EpiRegistration
from ..core.registration.similarity import correlation
from ..core.space.image import EpiImage
from ..core.space.rigid import coverage, mapped_grid, resample, rigid_parameters
from ..core.space.types import Array
from ..core.tissue.statistics import tissue_level


class VolumeStatus(Enum):
    USED = auto()
    ROTATED = auto()
    OUTLIER = auto()
    FOREIGN = auto()  # so unlike the rest that it may have the other polarity


@dataclass(frozen=True)
class Average:
    """The mean in the first volume's head position, and each volume's motion in the world."""

    volume: EpiImage
    motions: list[Array]
    statuses: list[VolumeStatus]


def average(volumes: Sequence[EpiImage]) -> Average:
    """Average volumes that share a grid and an encoding.

    Parameters
    ----------
    volumes
        Magnitudes.

    Returns
    -------
    Average
    """
    first = volumes[0]
    if len(volumes) == 1:
        return Average(first, [np.eye(4)], [VolumeStatus.USED])
    registration = EpiRegistration(first)
    motions = [np.eye(4), *each(registration.align, volumes[1:])]

    def aligned(index: int) -> tuple[Array, Array]:
        matrix = np.linalg.solve(first.affine, motions[index] @ first.affine)
        data, shape = volumes[index].data, first.data.shape
        moved = np.maximum(resample(data, matrix, shape, order=2, tolerance=0.05), 0)
        covered = coverage(mapped_grid(matrix, shape), shape)
        if (measured := volumes[index].coverage) is not None:
            covered *= resample(measured, matrix, shape, order=1, tolerance=0.05)
        return moved, covered

    # One pass to compare and one to add, so that memory does not grow with the volumes.
    def thumbnail(index: int) -> Array:
        small = volumes[index].shrunk(registration.size / 32)
        matrix = np.linalg.solve(small.affine, motions[index] @ small.affine)
        return resample(small.data, matrix, small.data.shape, order=2).ravel()

    statuses = classify(each(thumbnail, range(len(volumes))), motions)
    total, count = np.zeros((2, *first.data.shape), np.float32)
    level = tissue_level(first.data)
    for index in (index for index, status in enumerate(statuses) if status is VolumeStatus.USED):
        data, covered = aligned(index)
        covered += np.float32(1e-4)
        total += data * covered * np.float32(level / tissue_level(volumes[index].data))
        count += covered
    seen = None if count.min() >= 1 else count.clip(0, 1)
    return Average(replace(first, data=total / count, coverage=seen), motions, statuses)


def classify(thumbnails: Sequence[Array], motions: Sequence[Array]) -> list[VolumeStatus]:
    """Compare each volume with the most typical one; where two kinds tie, the earlier wins."""
    rotations = np.degrees([np.linalg.norm(rigid_parameters(motion)[:3]) for motion in motions])
    steady = np.flatnonzero(rotations <= tuning.MAX_ROTATION_DEGREES).tolist()
    distances = 1 - np.array([[correlation(thumbnails[a], b) for b in thumbnails] for a in steady])
    typical = int(
        np.argmin(np.round(np.median(distances[:, steady], axis=1) / tuning.ALWAYS_ALIKE))
    )
    nearest = np.median(np.sort(distances, axis=1)[:, 1])
    limit = np.clip(tuning.OUTLIER_FACTOR * nearest, tuning.ALWAYS_ALIKE, tuning.NEVER_ALIKE)

    def status(distance: float, rotation: float) -> VolumeStatus:
        if distance > tuning.NEVER_ALIKE:
            return VolumeStatus.FOREIGN
        if rotation > tuning.MAX_ROTATION_DEGREES:
            return VolumeStatus.ROTATED
        return VolumeStatus.OUTLIER if distance > limit else VolumeStatus.USED

    statuses = list(map(status, distances[typical], rotations))
    statuses[steady[typical]] = VolumeStatus.USED
    return statuses
