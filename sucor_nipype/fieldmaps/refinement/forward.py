"""The forward model: a scan moved to the first one's head position, and corrected."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...core.space.columns import CumulativeSignal, counting, cut, nearest
from ...core.space.separable import transform
from ...core.space.shears import undo_motion
from ...core.space.types import Array, GriddedEpi
from .level import Faces, Level


@dataclass(frozen=True)
class Corrected:
    """A scan's corrected voxels, their Jacobian, and the distorted intensity at their faces.

    ``coverage`` is 0 for a voxel whose signal went where the scan has no measurement.
    """

    scan: GriddedEpi
    voxels: Array
    jacobian: Array
    at_faces: Array
    coverage: Array | None


class ScanModel:
    """A level's scan with a head motion in mm undone, ready to be corrected by any field."""

    def __init__(self, scan: GriddedEpi, level: Level, motion: Array, field: Array) -> None:
        matrix = np.linalg.solve(level.to_mm, motion @ level.to_mm)
        self.scan = undo_motion(scan, matrix, lambda: transform(level.at_centres, field))
        self.signal = CumulativeSignal(self.scan.data, self.scan.axis)

    def correct(self, field: Faces) -> Corrected:
        """A corrected voxel is the signal between its two displaced faces."""
        axis, coverage = self.scan.axis, self.scan.coverage
        faces = field[axis] * np.float32(self.scan.voxels_per_hz)
        faces += counting(faces.shape[axis], axis)
        total, intensity = self.signal(faces)
        jacobian = np.diff(faces, axis=axis)
        if coverage is not None:
            coverage = nearest(coverage, faces[cut(axis, None, -1)] + (jacobian - 1) / 2, axis)
        return Corrected(self.scan, np.diff(total, axis=axis), jacobian, intensity, coverage)
