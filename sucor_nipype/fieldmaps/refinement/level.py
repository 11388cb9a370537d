"""One level of the pyramid: a voxel grid, and the nodes whose values carry the field on it."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...core.parallel import SLAB_VOXELS, each, serial_if
from ...core.space.separable import (
    gaussian_matrix,
    interpolation_matrix,
    narrowed,
    transform,
    transposed,
    without_dust,
)
from ...core.space.types import Array, GriddedEpi
from . import tuning
from .problem import Problem

# Values on the faces between voxels, for each PE axis.
Faces = dict[int, Array]


class Level:
    """The scans' voxels and the field's nodes over a problem's box, as finely as ``stage`` asks.

    The field is a natural spline through the nodes. It is needed on the faces between voxels
    along each PE axis.
    """

    def __init__(self, problem: Problem, stage: tuning.Stage) -> None:
        centres, zooms = problem.centres, problem.zooms
        self.problem, self.stage = problem, stage
        self.size, self.pe_axes = problem.size, problem.pe_axes
        self.has_opposed = problem.has_opposed
        extent, encoded = zooms * [*map(len, centres)], np.isin(range(3), self.pe_axes)
        self.pe_blur = float(np.interp(problem.noise, tuning.NOISE_FLOORS, tuning.PE_BLURS))
        self.antialias = tuning.COARSE_ANTIALIAS if stage.coarse else tuning.ANTIALIAS
        counts, intervals = resolution(problem, stage)
        self.shape: tuple[int, ...] = tuple(counts.tolist())
        self.zooms, self.spacing = extent / counts, extent / intervals
        corner = np.array([line[0] for line in centres]) - zooms / 2

        def ruler(axis: int, cells: int, edges: bool) -> Array:
            marks = np.arange(cells + 1) if edges else np.arange(cells) + 0.5
            return corner[axis] + marks * extent[axis] / cells

        self.centres = [ruler(axis, counts[axis], False) for axis in range(3)]
        self.nodes = [ruler(axis, intervals[axis], encoded[axis]) for axis in range(3)]
        self.to_mm = np.diag([*self.zooms, 1.0])
        self.to_mm[:3, 3] = [line[0] for line in self.centres]
        self.at_centres = self.at(self.centres)
        self.at_faces: dict[int, list[Array | None]] = {}
        for pe in self.pe_axes:
            maps = self.at([ruler(axis, counts[axis], axis == pe) for axis in range(3)])
            self.at_faces[pe] = [m if m is None or m is maps[pe] else narrowed(m) for m in maps]
        self.from_faces = {axis: transposed(maps) for axis, maps in self.at_faces.items()}
        self.means = [
            None if matrix is None else hat_weights(nodes, points)
            for matrix, nodes, points in zip(self.at_centres, self.nodes, self.centres, strict=True)
        ]
        with serial_if(problem.scans[0].data.size < SLAB_VOXELS):
            self.scans = each(self.reduce, problem.scans)

    def at(self, lines: Sequence[Array]) -> list[Array | None]:
        """The matrices that evaluate the field on a grid; None where it lies on the nodes."""
        return [
            None
            if len(points) == len(nodes) and np.allclose(points, nodes)
            else interpolation_matrix(points, nodes)
            for points, nodes in zip(lines, self.nodes, strict=True)
        ]

    def reduce(self, scan: GriddedEpi) -> GriddedEpi:
        """A scan of the box on this level's grid."""
        ratios = np.array(scan.data.shape) / self.shape
        sigmas = self.antialias * np.sqrt(ratios**2 - 1)
        # Scans that are compared must be blurred alike.
        axes = [scan.axis] if self.has_opposed and scan.voxels_per_hz else self.pe_axes
        sigmas[axes] = np.maximum(sigmas[axes], self.pe_blur)
        matrices = [
            reduction(scan.data.shape[axis], self.shape[axis], sigmas[axis], axis == scan.axis)
            for axis in range(3)
        ]
        coverage = None if scan.coverage is None else transform(matrices, scan.coverage).clip(0, 1)
        return GriddedEpi(transform(matrices, scan.data), scan.shift / ratios, scan.axis, coverage)

    @property
    def nodes_to_mm(self) -> Array:
        matrix = np.diag([*self.spacing, 1.0])
        matrix[:3, 3] = [line[0] for line in self.nodes]
        return matrix

    def on_faces(self, field: Array) -> Faces:
        return {axis: transform(maps, field) for axis, maps in self.at_faces.items()}

    def to_nodes(self, values: Faces) -> Array:
        """The transpose of `on_faces`."""
        first, *others = (transform(self.from_faces[axis], values[axis]) for axis in values)
        return sum(others, first)

    def blank_faces(self) -> Faces:
        return {
            axis: np.zeros(np.add(self.shape, np.arange(3) == axis), np.float32)
            for axis in self.pe_axes
        }

    def mean_at_nodes(self, values: Array) -> Array:
        """The local mean of a voxel image around each node."""
        return transform(self.means, values)


def resolution(problem: Problem, stage: tuning.Stage) -> tuple[Array, Array]:
    """The number of voxels, and of intervals between nodes, along each axis."""
    native = np.array([len(line) for line in problem.centres])
    across = native * problem.zooms / problem.size
    across *= np.clip(1 / np.prod(across), 1, tuning.MAX_THINNESS) ** (1 / 3)
    finer = np.where(np.isin(range(3), problem.pe_axes), tuning.PE_REFINEMENT, 1)
    counts = at_most(native, across * stage.voxels * finer)
    return counts, at_most(counts, across * stage.nodes)


def reduction(old: int, new: int, sigma: float, periodic: bool) -> Array | None:
    """Blur, then give each new voxel the signal between its faces, so that none is displaced."""
    smoothing = gaussian_matrix(old, old, sigma, periodic) if sigma else None
    if smoothing is None or new == old:
        return smoothing
    at_faces = interpolation_matrix(np.linspace(0, old, new + 1), np.arange(old + 1.0))
    sums = np.diff(at_faces.astype(float), axis=0) @ np.tri(old + 1, old, -1) * new / old
    return without_dust(np.where(np.abs(sums) > 1e-4, sums, 0) @ smoothing)


def at_most(native: Array, wanted: Array) -> Array:
    """Whole counts near ``wanted``. A grid only slightly coarser would blur, and save nothing."""
    counts = np.clip(np.round(wanted), np.minimum(native, 4), native)
    return np.where(counts > 0.8 * native, native, counts).astype(int)


def hat_weights(nodes: Array, points: Array) -> Array:
    """The (nodes, points) matrix of weighted means over one spacing to each side."""
    weights = np.maximum(1 - np.abs(nodes[:, None] - points) / (nodes[1] - nodes[0]), 0)
    return (weights / weights.sum(axis=1, keepdims=True)).astype(np.float32)
