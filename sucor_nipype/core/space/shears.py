"""Undoing a head motion in a scan that is still distorted."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from .columns import at_distorted_positions, counting, interpolate, nearest
from .image import EpiImage
from .types import Array, GriddedEpi

NEGLIGIBLE_VOXELS = 0.02


def undo_motion(scan: GriddedEpi, matrix: Array, field: Callable[[], Array]) -> GriddedEpi:
    """The scan as if the head had not moved. ``matrix`` takes voxels to where they went.

    The PE direction belongs to the scanner, so after a rotation the distortion runs slightly across
    the columns. That part is removed too, which leaves a one-dimensional problem. ``field`` gives
    the field in Hz, and is called only for this.
    """
    shape, axis = scan.data.shape, scan.axis
    shift = np.linalg.solve(matrix[:3, :3], scan.shift)
    along_pe = np.eye(3)[axis] * shift[axis]
    across = (shift - along_pe).astype(np.float32)
    hertz = None
    if np.abs(across).max() > 4e-3 * abs(shift[axis]):
        columns = np.moveaxis(field(), axis, -1)
        carried = at_distorted_positions(columns, columns * np.float32(shift[axis]))
        hertz = np.ascontiguousarray(np.moveaxis(carried, -1, axis))

    data, covered = scan.data, scan.coverage
    for line, row in shears(matrix, [axis, *sorted({0, 1, 2} - {axis}, reverse=True)]):
        moves = displacement(row, shape)
        if hertz is not None and across[line]:
            moves = moves + across[line] * hertz
        if shape[line] == 1 or max(moves.max(), -moves.min()) < NEGLIGIBLE_VOXELS:
            continue
        positions = moves + counting(shape[line], line)
        data = interpolate(data, positions, line, 2, periodic=line == axis)
        if covered is not None and scan.coverage is not None:
            within = positions if line == axis else positions.clip(0, shape[line] - 1)
            covered = nearest(covered, within, line)
        if line != axis:
            inside = np.clip(shape[line] - np.abs(2 * positions - (shape[line] - 1)), 0, 1)
            covered = inside if covered is None else covered * inside
            if hertz is not None:
                data *= 1 + across[line] * np.gradient(hertz, axis=line)
    return GriddedEpi(data, along_pe, axis, covered)


def shears(matrix: Array, order: Sequence[int]) -> list[tuple[int, Array]]:
    """A map near the identity as three passes, each of which moves points along one axis.

    Each pass has its axis, and the coefficients of the movement in the three indices and 1.
    """
    passes = []
    for axis in reversed(order):
        step = np.eye(4)
        step[axis] = matrix[axis]
        passes.append((axis, matrix[axis] - np.eye(4)[axis]))
        matrix = matrix @ np.linalg.inv(step)
    return passes[::-1]


def displacement(row: Array, shape: tuple[int, ...]) -> Array:
    i, j, k = (np.float32(row[axis]) * counting(shape[axis], axis) for axis in range(3))
    return i + (j + k + np.float32(row[3]))


def undo_volume_motion(volume: EpiImage, matrix: Array, field: Array) -> EpiImage:
    """`undo_motion` for a volume on the field's grid."""
    encoding, reverse = volume.encoding, [2, 1, 0, 3]
    # Transposed, a NIfTI array is in memory order.
    covered = None if volume.coverage is None else np.ascontiguousarray(volume.coverage.T)
    data = np.ascontiguousarray(volume.data.T)
    scan = GriddedEpi(data, encoding.shift[::-1], 2 - encoding.axis, covered)
    scan = undo_motion(scan, matrix[reverse][:, reverse], lambda: field.T)
    data = scan.data.T
    if volume.data.min() >= 0:
        data = np.maximum(data, 0)  # a magnitude stays one, in spite of ringing
    still = EpiImage(data, volume.affine, replace(encoding, readout_time=abs(scan.voxels_per_hz)))
    return still if scan.coverage is None else replace(still, coverage=scan.coverage.T)
