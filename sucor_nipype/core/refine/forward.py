"""The forward model: a scan moved to the first one's head position, and corrected."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..space.columns import CumulativeSignal, counting
from ..space.moving import undo_motion
from ..space.separable import transform
from ..space.types import Array, GriddedEpi
from .level import Faces, Level


@dataclass(frozen=True)
class Corrected:
    """A scan's corrected voxels, their Jacobian, and the distorted intensity at their faces."""

    scan: GriddedEpi
    voxels: Array
    jacobian: Array
    at_faces: Array


class ScanModel:
    """A scan on one level, ready to be corrected by any field."""

    def __init__(self, scan: GriddedEpi, level: Level) -> None:
        self.level, self.unmoved = level, level.reduce(scan)

    def place(self, motion: Array, field: Array) -> None:
        """Undo a head motion, given in mm, and sum the columns."""
        level = self.level
        matrix = np.linalg.solve(level.to_mm, motion @ level.to_mm)
        self.scan = undo_motion(self.unmoved, matrix, lambda: transform(level.at_centres, field))
        self.signal = CumulativeSignal(self.scan.data, self.scan.axis)

    def correct(self, field: Faces) -> Corrected:
        """A corrected voxel is the signal between its two displaced faces."""
        axis = self.scan.axis
        faces = field[axis] * np.float32(self.scan.voxels_per_hz)
        faces += counting(faces.shape[axis], axis)
        total, intensity = self.signal(faces)
        return Corrected(self.scan, np.diff(total, axis=axis), np.diff(faces, axis=axis), intensity)
