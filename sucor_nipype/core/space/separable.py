"""Linear maps that act on one axis at a time, as small matrices: splines, cosines, shrinking."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from math import prod

import numpy as np

from ..parallel import SLAB_VOXELS, each, slabs
from .types import Array

BLOCK_ROWS = 16
TAIL, FINE_TAIL = 1e-4, 1e-5
# With fewer multiplications than this, finding the band costs more than it saves.
BANDED_PRODUCTS = 2**22


def along(matrix: Array, data: Array, axis: int) -> Array:
    """Multiply one axis of a 3D array by a matrix."""
    shape = (*data.shape[:axis], len(matrix), *data.shape[axis + 1 :])
    if data.size * len(matrix) > BANDED_PRODUCTS:
        return along_in_blocks(matrix, data, axis, shape)
    if axis == 1:
        return matrix @ data
    if axis == 0:
        return (matrix @ data.reshape(len(data), -1)).reshape(shape)
    return (data.reshape(-1, data.shape[2]) @ matrix.T).reshape(shape)


def along_in_blocks(matrix: Array, data: Array, axis: int, shape: tuple[int, ...]) -> Array:
    result = np.empty(shape, np.result_type(matrix, data))
    source, target = (
        array.reshape(prod(shape[:axis]), array.shape[axis], -1) for array in (data, result)
    )
    lines = data.size // data.shape[axis]
    whole = slice(None)
    blocks = band_blocks(np.not_equal(matrix, 0).tobytes(), len(matrix))

    def multiply(part: slice) -> None:
        outer, inner = (part, whole) if axis else (whole, part)
        for rows, columns in blocks:
            block = matrix[rows, columns]
            if axis == 2:
                np.matmul(source[outer, columns, 0], block.T, out=target[outer, rows, 0])
            else:
                np.matmul(block, source[outer, columns, inner], out=target[outer, rows, inner])

    voxels = max(data.size, result.size)
    if voxels > 2 * SLAB_VOXELS:
        count = len(source) if axis else lines
        each(multiply, slabs((count, voxels // count)))
    else:
        multiply(whole)
    return result


@lru_cache(maxsize=128)
def band_blocks(pattern: bytes, count: int) -> list[tuple[slice, slice]]:
    """Runs of rows with the columns that they use, by a matrix's pattern of what is not 0."""
    matrix, starts = np.frombuffer(pattern, bool).reshape(count, -1), range(0, count, BLOCK_ROWS)
    used = np.logical_or.reduceat(matrix, starts)
    firsts, stops = used.argmax(axis=1), matrix.shape[1] - used[:, ::-1].argmax(axis=1)
    if (stops - firsts).mean() > 0.7 * matrix.shape[1]:
        return [(slice(None), slice(None))]
    return [
        (slice(start, start + BLOCK_ROWS), slice(first, stop))
        for start, first, stop in zip(starts, firsts.tolist(), stops.tolist(), strict=True)
    ]


def transform(matrices: Sequence[Array | None], data: Array) -> Array:
    """Multiply each axis by its matrix, if it has one, in the order that keeps arrays smallest."""
    if data.flags.f_contiguous and not data.flags.c_contiguous:
        return transform(matrices[::-1], data.T).T  # as NIfTI stores it, without a copy
    # The last axis is the slowest to multiply, so it is taken when the array is smallest.
    steps = [(axis, matrix) for axis, matrix in enumerate(matrices) if matrix is not None]
    shrinking = [(axis, m) for axis, m in steps if m.shape[0] <= m.shape[1]]
    growing = [(axis, m) for axis, m in steps if m.shape[0] > m.shape[1]]
    for axis, matrix in shrinking + growing[::-1]:
        data = along(matrix, data, axis)
    return data


def transposed(matrices: Sequence[Array | None]) -> list[Array | None]:
    return [None if matrix is None else np.ascontiguousarray(matrix.T) for matrix in matrices]


def cubic_bspline(distance: Array) -> Array:
    """The uniform cubic B-spline, at distances in knot spacings."""
    outer, inner = (np.maximum(reach - np.abs(distance), 0) for reach in (2, 1))
    return (outer * outer * outer - 4 * inner * inner * inner) / 6


def spline_basis(points: Array, knots: Array) -> Array:
    """The (points, knots) matrix that evaluates a cubic B-spline with evenly spaced knots."""
    spacing = knots[1] - knots[0] if len(knots) > 1 else 1
    return cubic_bspline((points[:, None] - knots[None, :]) / spacing).astype(np.float32)


def interpolation_matrix(points: Array, nodes: Array) -> Array:
    """The (points, nodes) matrix of the natural cubic spline through evenly spaced nodes.

    Beyond the outer nodes it levels off within about one spacing.
    """
    count = len(nodes)
    if count == 1:
        return np.ones((len(points), 1), np.float32)
    place = (points - nodes[0]) / (nodes[1] - nodes[0])
    inside = place.clip(0, count - 1)
    at_points = spline_basis(inside + np.tanh(place - inside), np.arange(-2.0, count + 2))
    return without_dust(at_points @ natural_prefilter(count))


@lru_cache(maxsize=64)
def natural_prefilter(count: int) -> Array:
    """Values to coefficients. Two knots beyond each end continue the line through the last two."""
    knots = np.arange(-2.0, count + 2)
    extend = np.pad(np.eye(count), ((2, 2), (0, 0)), "reflect", reflect_type="odd")
    return extend @ np.linalg.inv(spline_basis(knots[2:-2], knots) @ extend)


def narrowed(matrix: Array, tail: float = TAIL) -> Array:
    """An interpolation less its far tails, which makes its products twice as quick."""
    kept = np.where(np.abs(matrix) > tail, matrix, 0)
    return kept / kept.sum(axis=1, keepdims=True)


def fitting_matrix(basis: Array) -> Array:
    """The matrix that takes samples to least-squares coefficients of ``basis``.

    A trace of bending energy settles the knots that the samples do not reach.
    """
    basis = basis.astype(float)
    identity = np.eye(basis.shape[1])
    bend, slope = np.diff(identity, 2, axis=0), np.diff(identity, axis=0)
    penalty = 1e-5 * bend.T @ bend + 1e-9 * slope.T @ slope
    return without_dust(np.linalg.solve(basis.T @ basis + penalty, basis.T))


@lru_cache(maxsize=64)
def mirror_prefilter(size: int, order: int) -> Array:
    """Samples to quadratic or cubic B-spline coefficients, mirrored at both ends."""
    if size == 1:
        return np.ones((1, 1), np.float32)
    peak = {2: 6, 3: 4}[order]
    sampling = peak * np.eye(size) + np.eye(size, k=1) + np.eye(size, k=-1)
    sampling[0, 1] = sampling[-1, -2] = 2
    return without_dust(np.linalg.inv(sampling / (peak + 2)))


def cosine_matrix(size: int) -> Array:
    """The orthonormal DCT-II. At these sizes a matrix product beats an FFT."""
    matrix = np.cos(np.pi * np.outer(np.arange(size), np.arange(size) + 0.5) / size)
    matrix[0] /= np.sqrt(2)
    return (matrix * np.sqrt(2 / size)).astype(np.float32)


@lru_cache(maxsize=64)
def gaussian_matrix(size: int, new_size: int, sigma: float, periodic: bool = False) -> Array:
    """Blur by ``sigma`` old voxels and sample ``new_size`` voxels over the same field of view."""
    centres = (np.arange(new_size) + 0.5) * size / new_size - 0.5
    distance = centres[:, None] - np.arange(size)
    if periodic:
        distance = (distance + size / 2) % size - size / 2
    weights = np.exp(-0.5 * (distance / max(sigma, 0.1)) ** 2)
    if new_size < size:
        # Every old voxel must hand on the same signal, or a ripple is left that mimics a field.
        for _ in range(30):
            weights /= weights.sum(axis=1, keepdims=True)
            weights /= weights.sum(axis=0, keepdims=True)
    return narrowed(weights / weights.sum(axis=1, keepdims=True), FINE_TAIL).astype(np.float32)


@lru_cache(maxsize=64)
def linear_matrix(size: int, new_size: int) -> Array:
    """Interpolate linearly to ``new_size`` voxels over the same field of view."""
    centres = ((np.arange(new_size) + 0.5) * size / new_size - 0.5).clip(0, size - 1)
    return np.maximum(1 - np.abs(centres[:, None] - np.arange(size)), 0).astype(np.float32)


def shrink(data: Array, shape: Sequence[int]) -> Array:
    """Resample to a coarser grid over the same field of view, without aliasing."""
    if tuple(shape) == data.shape:
        return data
    matrices = [
        gaussian_matrix(old, new, 0.5 * old / new if new < old else 0)
        for old, new in zip(data.shape, shape, strict=True)
    ]
    return transform(matrices, data)


def blur(data: Array, sigmas: Sequence[float] | Array) -> Array:
    """Gaussian smoothing by ``sigmas`` voxels that keeps a constant up to the edges."""
    if data.flags.f_contiguous and not data.flags.c_contiguous:
        return blur(data.T, sigmas[::-1]).T
    for axis, (size, sigma) in enumerate(zip(data.shape, sigmas, strict=True)):
        if sigma:
            data = along(gaussian_matrix(size, size, sigma), data, axis)
    return data


def without_dust(matrix: Array) -> Array:
    """As float32, less the tiny entries whose denormal products would slow BLAS a hundredfold."""
    return np.where(np.abs(matrix) > 1e-7, matrix, 0).astype(np.float32)
