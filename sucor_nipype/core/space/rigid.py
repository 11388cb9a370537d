"""Rigid motions and the resampling of images through affine maps."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..parallel import each, slabs
from .sampling import Interpolator
from .types import Array

# Takes a vector to the flattened matrix of its cross product.
CROSS = np.array([np.cross(np.eye(3), axis).ravel() for axis in np.eye(3)])


def rigid_matrix(parameters: Array) -> Array:
    """The 4x4 motion for a rotation vector in radians followed by a translation; or a stack."""
    angle = np.linalg.norm(parameters[..., :3], axis=-1)[..., None, None]
    skew = (parameters[..., :3] @ CROSS).reshape(*parameters.shape[:-1], 3, 3)
    matrix = np.zeros((*parameters.shape[:-1], 4, 4)) + np.eye(4)
    half = np.sin(angle / 2 + 1e-30) / (angle / 2 + 1e-30)
    matrix[..., :3, :3] += half * np.cos(angle / 2) * skew + half**2 / 2 * skew @ skew
    matrix[..., :3, 3] = parameters[..., 3:6]
    return matrix


def rigid_about(parameters: Array, centre: Array) -> Array:
    """`rigid_matrix`, with the rotation about a point."""
    matrix = rigid_matrix(parameters)
    matrix[..., :3, 3] += centre - matrix[..., :3, :3] @ centre
    return matrix


def rigid_parameters(matrix: Array) -> Array:
    """The inverse of `rigid_matrix`, for rotations of less than half a circle."""
    axial = (matrix[[2, 0, 1], [1, 2, 0]] - matrix[[1, 2, 0], [2, 0, 1]]) / 2
    angle = np.arctan2(np.linalg.norm(axial), (np.trace(matrix[:3, :3]) - 1) / 2)
    return np.concatenate([axial / np.sinc(angle / np.pi), matrix[:3, 3]])


def voxel_sizes(affine: Array) -> Array:
    return np.linalg.norm(affine[:3, :3], axis=0)


def centred(shape: Sequence[int], zooms: Array) -> Array:
    """The map from voxel indices to millimetres along the voxel axes, from the grid's centre."""
    matrix = np.diag([*zooms, 1.0])
    matrix[:3, 3] = -zooms * (np.array(shape[:3]) - 1) / 2
    return matrix


def mapped_grid(matrix: Array, shape: Sequence[int], slab: slice = slice(None)) -> Array:
    """The (3, ...) images of a grid's voxels, or of one slab of them, under an affine map."""
    i, j, k = (np.arange(size, dtype=np.float32) for size in shape)
    rows = matrix[:3].astype(np.float32)
    return np.stack([(a * i[slab, None] + b * j + d)[..., None] + c * k for a, b, c, d in rows])


def coverage(points: Array, shape: Sequence[int], axes: Sequence[int] = (0, 1, 2)) -> Array:
    """1 for points between a grid's outer voxel centres, fading to 0 at its edge."""
    share = np.ones(points.shape[1:], np.float32)
    for axis in axes:
        middle = (shape[axis] - 1) / 2
        share *= np.clip(1 - 2 * (np.abs(points[axis] - middle) - middle), 0, 1)
    return share


def resample(
    data: Array, matrix: Array, shape: Sequence[int], order: int = 3, tolerance: float = 0.01
) -> Array:
    """Sample ``data`` on a grid of ``shape``, whose voxels ``matrix`` takes to those of ``data``.

    Data that would move by less than ``tolerance`` voxels are returned as they are.
    """
    if is_identity(matrix, shape, tolerance) and tuple(shape) == data.shape:
        return data
    image = Interpolator(data, order)
    return np.concatenate(each(lambda slab: image(mapped_grid(matrix, shape, slab)), slabs(shape)))


def is_identity(matrix: Array, shape: Sequence[int], tolerance: float = 0.01) -> bool:
    """Whether a map between voxel grids moves no voxel by more than ``tolerance``."""
    corners = np.indices((2, 2, 2)).reshape(3, -1) * (np.array(shape[:3])[:, None] - 1)
    moved = matrix[:3, :3] @ corners + matrix[:3, 3:]
    return bool(np.abs(moved - corners).max() <= tolerance)


def motion_parameters(motion: Array, affine: Array, shape: Sequence[int]) -> tuple[Array, Array]:
    """A world motion as degrees about, and mm along, a grid's voxel axes through its centre."""
    frame = affine @ np.linalg.inv(centred(shape, voxel_sizes(affine)))
    parameters = rigid_parameters(np.linalg.solve(frame, motion @ frame))
    return np.round(np.degrees(parameters[:3]), 4), np.round(parameters[3:], 4)


def motion_matrix(degrees: Array, mm: Array, affine: Array, shape: Sequence[int]) -> Array:
    """The inverse of `motion_parameters`."""
    frame = affine @ np.linalg.inv(centred(shape, voxel_sizes(affine)))
    return frame @ rigid_matrix(np.r_[np.radians(degrees), mm]) @ np.linalg.inv(frame)


def surface_displacement(motion: Array, centre: Array, size: float) -> float:
    """The furthest, in mm, that any of some motions takes a pole of a sphere of that diameter."""
    poles = centre + size / 2 * np.vstack([np.eye(3), -np.eye(3)])
    moves = (motion - np.eye(4)) @ np.c_[poles, np.ones(6)].T
    return float(np.linalg.norm(moves, axis=-2).max())


def centre_of(mask: Array, affine: Array) -> Array:
    """The world position of a mask's centre of mass."""
    profiles = (mask.sum(axis=tuple({0, 1, 2} - {axis})) + 1e-9 for axis in range(3))
    voxel = [np.average(np.arange(len(profile)), weights=profile) for profile in profiles]
    return np.asarray(affine[:3, :3] @ voxel + affine[:3, 3])


def in_other_frame(parameters: Array, to_frame: Array) -> Array:
    """Some motions' (..., 6) parameters in other coordinates, given the map from those."""
    rotation, origin = to_frame[:3, :3], to_frame[:3, 3]
    shifts = (rigid_matrix(parameters) @ to_frame[:, 3])[..., :3] - origin
    return np.concatenate([parameters[..., :3] @ rotation, shifts @ rotation], -1, dtype=np.float32)
