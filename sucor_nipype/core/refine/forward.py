"""The forward model: scans moved to the first one's head position, corrected, and compared."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..columns import CumulativeSignal
from ..moving import MovableScan
from ..parallel import each
from ..separable import transform
from ..types import Array, GridScan
from .level import Level


@dataclass(frozen=True)
class Corrected:
    """One scan in one slab: its corrected voxels, and the distorted intensity at their faces."""

    voxels: Array
    at_faces: Array
    jacobian: Array


class ScanModel:
    """A scan on one level, ready to be corrected by any field."""

    def __init__(self, scan: GridScan, level: Level) -> None:
        self.level, self.axis = level, scan.axis
        self.movable = MovableScan(level.reduce(scan), level.zooms)
        self.signal: dict[int | None, CumulativeSignal] = {}

    def place(self, motion: Array, coefficients: Array) -> None:
        """Undo a head motion, and sum the columns."""
        self.scan = self.movable.undo(
            motion, lambda: transform(self.level.at_centres, coefficients)
        )

        def accumulate(slab: slice) -> None:
            self.signal[slab.start] = CumulativeSignal(
                np.moveaxis(self.scan.data[slab], self.axis, -1)
            )

        each(accumulate, self.level.slabs)

    def correct(self, field_on_faces: Array, slab: slice, gain: float) -> Corrected:
        """A corrected voxel is the signal between its two displaced faces."""
        faces = np.moveaxis(field_on_faces, self.axis, -1) * np.float32(self.scan.voxels_per_hz)
        faces += np.arange(faces.shape[-1], dtype=np.float32)
        total, intensity = self.signal[slab.start](faces)
        parts = np.diff(total) * np.float32(gain), intensity * np.float32(gain), np.diff(faces)
        return Corrected(*(np.moveaxis(part, -1, self.axis) for part in parts))


def contrasts(axes: Sequence[int]) -> Array:
    """Orthonormal differences between scans: first within each PE axis, then between the axes.

    Scans that agree make every contrast zero. Each is weighed by its own spread, because scans
    along different axes differ in more than their distortion.
    """
    members = np.eye(len(axes))
    groups = [list(members[np.equal(axes, axis)]) for axis in dict.fromkeys(axes)]
    rows = []
    for parts in [*groups, [np.sum(group, axis=0) for group in groups]]:
        for count in range(1, len(parts)):
            earlier = np.sum(parts[:count], axis=0)
            row = earlier / earlier.sum() - parts[count] / parts[count].sum()
            rows.append(row / np.linalg.norm(row))
    return np.array(rows, np.float32)


def motion_derivatives(
    model: ScanModel, corrected: Corrected, across: dict[int, Array], slab: slice
) -> list[Array]:
    """How a corrected scan changes with each of the six parameters of its motion.

    ``across`` holds the change per mm of a shift along each axis but the PE axis.
    """
    level, axis = model.level, model.axis
    grid = np.meshgrid(
        *(
            (np.arange(n) - (n - 1) / 2) * zoom
            for n, zoom in zip(level.shape, level.zooms, strict=True)
        ),
        indexing="ij",
        sparse=True,
    )
    position = [p.astype(np.float32) for p in (grid[0][slab], *grid[1:])]
    along_pe = np.diff(corrected.at_faces, axis=axis) / np.float32(level.zooms[axis])
    shifts = [along_pe if index == axis else across[index] for index in range(3)]
    turns = [
        shifts[(index + 2) % 3] * position[(index + 1) % 3]
        - shifts[(index + 1) % 3] * position[(index + 2) % 3]
        for index in range(3)
    ]
    return turns + shifts
