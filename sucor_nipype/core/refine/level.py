"""One level of the pyramid: a voxel grid, and the cubic B-spline that carries the field on it."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ..parallel import slabs
from ..separable import along, fitting_matrix, gaussian_matrix, spline_basis, transform
from ..types import Array, GridScan

# Detail at the scale of one voxel along PE is aliased differently in each polarity.
PE_BLUR_VOXELS = 0.45
PE_REFINEMENT = 1.25


class Share(NamedTuple):
    """One slab's part of a sum on the knots: ``values`` belong to the planes ``knots``."""

    knots: slice
    values: Array


def add_shares(total: Array, shares: Iterable[Share]) -> Array:
    for knots, values in shares:
        total[knots] += values
    return total


def knots_under(basis: Array) -> slice:
    reached = np.flatnonzero(basis.any(axis=0))
    return slice(reached[0], reached[-1] + 1)


class Level:
    """Voxels of about ``voxel`` mm and knots about ``knot`` mm apart, over the field of view.

    The field is needed on the faces between voxels, along each axis in ``pe_axes``.
    """

    def __init__(
        self, shape: Sequence[int], zooms: Array, voxel: float, knot: float, pe_axes: Sequence[int]
    ) -> None:
        native = np.array(shape)
        self.extent = zooms * native
        wanted = self.extent / voxel * np.where(np.isin(range(3), pe_axes), PE_REFINEMENT, 1)
        counts = np.clip(np.round(wanted), np.minimum(native, 4), native)
        # A grid that is only slightly coarser would blur, and save nothing.
        self.shape: tuple[int, ...] = tuple(
            np.where(counts > 0.8 * native, native, counts).astype(int).tolist()
        )
        self.zooms = self.extent / self.shape
        self.pe_axes = sorted(set(pe_axes))
        self.slabs = [slice(None)] if 0 in self.pe_axes else slabs(self.shape)

        intervals = np.ceil(self.extent / np.maximum(knot, zooms) - 1e-3).astype(int)
        self.spacing = self.extent / intervals
        self.knots = [
            (np.arange(count + 3) - 1) * step
            for count, step in zip(intervals, self.spacing, strict=True)
        ]
        self.at_centres = self.basis_for(self.shape)
        self.at_faces = {axis: list(self.at_centres) for axis in self.pe_axes}
        for axis, basis in self.at_faces.items():
            faces = np.arange(self.shape[axis] + 1) * self.zooms[axis]
            basis[axis] = spline_basis(faces, self.knots[axis])
        x, y, z = (basis.sum(axis=0) for basis in self.at_centres)
        self.voxels_per_knot = x[:, None, None] * y[:, None] * z

    def basis_for(self, shape: Sequence[int]) -> list[Array]:
        """The matrices that evaluate the spline on any grid over the same field of view."""
        return [
            spline_basis((np.arange(size) + 0.5) * extent / size, knots)
            for size, extent, knots in zip(shape, self.extent, self.knots, strict=True)
        ]

    def adopt(self, coefficients: Array, coarser: Level) -> Array:
        """The same field, on this level's knots."""
        dense = [3 * len(knots) for knots in self.knots]
        pairs = zip(self.basis_for(dense), coarser.basis_for(dense), strict=True)
        return transform([fitting_matrix(new) @ old for new, old in pairs], coefficients)

    def reduce(self, scan: GridScan) -> GridScan:
        """A scan on this level's grid."""
        ratios = np.array(scan.data.shape) / self.shape
        matrices = []
        for axis, (ratio, size) in enumerate(zip(ratios, self.shape, strict=True)):
            sigma = max(0.5 * np.sqrt(ratio**2 - 1), PE_BLUR_VOXELS * (axis == scan.axis))
            matrices.append(gaussian_matrix(scan.data.shape[axis], size, sigma, axis == scan.axis))
        coverage = None if scan.coverage is None else transform(matrices, scan.coverage)
        return GridScan(transform(matrices, scan.data), scan.shift / ratios, scan.axis, coverage)

    def on_faces(self, coefficients: Array, axis: int, slab: slice) -> Array:
        """The field on the faces along ``axis``, in one slab."""
        first, second, third = self.at_faces[axis]
        knots = knots_under(first[slab])
        return along(third, along(second, along(first[slab, knots], coefficients[knots], 0), 1), 2)

    def slope_on_faces(self, coefficients: Array, axis: int, across: int, slab: slice) -> Array:
        """As `on_faces`, for the field's change per voxel along the axis ``across``."""
        bases = list(self.at_faces[axis])
        flat = len(bases[across]) < 2
        bases[across] = 0 * bases[across] if flat else np.gradient(bases[across], axis=0)
        return along(bases[2], along(bases[1], along(bases[0][slab], coefficients, 0), 1), 2)

    def reduce_faces(self, values: Array, axis: int, slab: slice) -> Share:
        """The transpose of `on_faces`, for the knots that one slab reaches."""
        first, second, third = self.at_faces[axis]
        knots = knots_under(first[slab])
        return Share(
            knots, along(first[slab, knots].T, along(second.T, along(third.T, values, 2), 1), 0)
        )

    def mean_at_knots(self, values: Array) -> Array:
        """The local mean of a voxel image around each knot."""
        total = transform([basis.T for basis in self.at_centres], values)
        return total / (self.voxels_per_knot + np.float32(1e-6))
