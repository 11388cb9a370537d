"""The one resampler: through head motion, the fields and the output grid, in one interpolation."""

from __future__ import annotations

import weakref
from collections.abc import Sequence
from functools import cached_property
from math import prod
from typing import cast

import numpy as np
from nibabel.orientations import (
    apply_orientation,
    axcodes2ornt,
    inv_ornt_aff,
    io_orientation,
    ornt_transform,
)

from ..core.space.columns import counting, interpolate, on_even_grid, slope
from ..core.space.image import EpiGrid, EpiImage, Image
from ..core.space.rigid import coverage, is_identity, mapped_grid
from ..core.space.types import Array, Encoding
from .series import OutputSpace, SeriesTransform
from .warps import SliceWarp, Warp, last_pass, with_length


class Resampler:
    """Corrects the volumes of a series: ``corrected(x) = distorted(M x + u (f + e)) J``.

    The symbols are those of `transforms.series`, and ``J`` is the Jacobian along the PE axis. The
    map is factored into a pass along each of the scan's axes, so each is interpolated once. The PE
    pass comes last, since the scanner sampled the distorted image, which therefore interpolates
    best. Where each slice has a pose of its own, the pass across the slices must be last instead:
    see `warps.SliceWarp`.

    Parameters
    ----------
    grid, transform
        The scan's voxels, and what happened to the head in them.
    field
        The susceptibility field in Hz, in head coordinates and on any grid; or None.
    space
        Where the result is to be.
    cubic
        Whether to interpolate by cubic B-splines, rather than linearly.

    References
    ----------
    Catmull E, Smith AR (1980). 3-D transformations of images in scanline order. SIGGRAPH, 279-285.

    Jezzard P, Balaban RS (1995). Correction for geometric distortion in echo planar images from B0
    field variations. Magn Reson Med 34, 65-73.
    """

    def __init__(
        self,
        grid: EpiGrid,
        transform: SeriesTransform,
        field: Image | None,
        space: OutputSpace,
        cubic: bool = True,
    ) -> None:
        self.grid, self.transform, self.space = grid, transform, space
        self.order, pe_axis = 3 if cubic else 1, grid.encoding.axis
        across = sorted({0, 1, 2} - {pe_axis}, key=lambda axis: axis == transform.slice_axis)
        # The work is done on transposed arrays, in which NIfTI's voxels are in memory order.
        self.pe, self.readout, self.slices = 2 - pe_axis, 2 - across[0], 2 - across[1]
        self.scan_affine, self.scan_shape = grid.affine[:, [2, 1, 0, 3]], grid.shape[::-1]
        # The output's axes are put in the order and the directions of the scan's.
        self.middle_pose = transform.head_to_volume[len(transform.head_to_volume) // 2]
        to_scan = np.linalg.solve(self.scan_affine, self.middle_pose @ space.voxels_to_head)
        self.orientation = orientation = io_orientation(to_scan)
        self.as_output = ornt_transform(axcodes2ornt("RAS"), orientation)
        self.voxels_to_head = space.voxels_to_head @ inv_ornt_aff(orientation, space.shape)
        self.hertz = (
            np.zeros(space.shape, np.float32)
            if field is None
            else field.on_grid(space.voxels_to_head, space.shape, order=2)
        )
        self.shifts = self.arranged(self.hertz) * np.float32(grid.encoding.voxels_per_hz)
        # For each torn volume so far, the share of its signal that no slice had measured.
        self.gaps: dict[int, float] = {}

    def arranged(self, image: Array) -> Array:
        """An image on the output's grid, in the order of the work."""
        return np.ascontiguousarray(apply_orientation(image, self.orientation), np.float32)

    @cached_property
    def shift_slopes(self) -> Array:
        """The (2, ...) changes of the shifts with the head's tilts."""
        slopes, space = self.transform.slopes, self.space
        assert slopes
        maps = (
            Image(m, slopes.affine).on_grid(space.voxels_to_head, space.shape, 2)
            for m in slopes.maps
        )
        return np.array([*map(self.arranged, maps)]) * np.float32(self.grid.encoding.voxels_per_hz)

    def coordinate(self, rows: Array, shape: Sequence[int]) -> Array:
        """An affine function at each voxel. Its (slices, 4) coefficients may differ by slice."""
        by_slice = with_length((1, 1, 1), self.slices, -1)
        a, b, c, offset = (column.reshape(by_slice) for column in rows.T.astype(np.float32))
        i, j, k = (counting(size, axis) for axis, size in enumerate(shape))
        return a * i + (b * j + c * k + offset)

    def before_pass(self, values: Array, steps: Array, axis: int) -> tuple[Array, Array]:
        """A smooth image on the grid before a pass, and where that grid's voxels go in the pass."""
        shape = with_length(values.shape, axis, self.scan_shape[axis])
        places = self.coordinate(np.linalg.inv(steps)[:, axis], shape)
        return interpolate(values, places, axis, 1), places

    @cached_property
    def distorted_shifts(self) -> dict[int, Array]:
        """For the passes before the PE one: the shift of the signal that lies in each voxel.

        It is needed only times the sine of a rotation, so one pose serves for all volumes.
        """
        pe, slices = self.pe, self.slices
        matrices = np.linalg.solve(self.scan_affine, self.middle_pose @ self.voxels_to_head)[None]
        arrivals = self.coordinate(matrices[:, pe], self.shifts.shape) + self.shifts
        shifts = on_even_grid(self.shifts, arrivals, self.scan_shape[pe], pe)
        steps = last_pass(matrices @ np.linalg.inv(last_pass(matrices, pe)), slices)
        return {slices: shifts, self.readout: self.before_pass(shifts, steps, slices)[0]}

    def __call__(
        self, volume: Array, index: int = 0, modulate: bool = True, known: Array | None = None
    ) -> Array:
        """One volume of the series, corrected. A magnitude stays one, in spite of ringing.

        ``known`` is what the result is expected to look like, which fills a torn volume's gaps.
        """
        warp = self.warp(index)
        if isinstance(warp, SliceWarp):
            corrected = warp(volume, modulate, known)
            self.gaps[index] = warp.gap_share(corrected)
        else:
            corrected = warp(volume, modulate)
        return corrected.clip(0, np.inf, out=corrected) if volume.min() >= 0 else corrected

    def warp(self, index: int) -> Warp | SliceWarp:
        if self.transform.is_static:
            return self.static_warp
        return SliceWarp(self, index) if self.transform.torn[index] else Warp(self, index)

    @cached_property
    def slopes(self) -> Array:
        """Those of the shifts along each axis; then, along PE, those of any `shift_slopes`."""
        changes = self.shift_slopes if self.transform.slopes else ()
        along_pe = (slope(change, self.pe) for change in changes)
        return np.array([*(slope(self.shifts, axis) for axis in range(3)), *along_pe])

    @cached_property
    def static_warp(self) -> Warp:
        # The two refer to each other, and must not keep each other's arrays alive.
        return Warp(cast(Resampler, weakref.proxy(self)), 0)

    def coverage(self) -> Array:
        """1 where the head's point lay in the first volume's field of view, fading to 0 at its
        edge."""
        pose, shape = self.transform.of_volume(0)[0], self.space.shape
        to_scan = np.linalg.solve(self.grid.affine, pose @ self.space.voxels_to_head)
        if shape == self.grid.shape and is_identity(to_scan, shape):
            return np.ones(shape, np.float32, order="F")
        return coverage(mapped_grid(to_scan[:, [2, 1, 0, 3]], shape[::-1]), self.grid.shape).T

    def measured_share(self) -> Array:
        """For each voxel, the share of the volumes whose field of view held that point of the head.

        Elsewhere a corrected volume only repeats its nearest slice.
        """
        (*plane, depth), poses = self.space.shape, self.transform.head_to_volume
        starts = np.vstack([np.indices((*plane, 1)).reshape(3, -1), np.ones(prod(plane))])
        limits = np.array([[-0.5] * 3, np.subtract(self.grid.shape, 0.5)])[..., None]
        changes, columns = np.zeros((prod(plane), depth + 1), np.int32), np.arange(prod(plane))
        # A field of view is a box, so it holds one stretch of each column of the output.
        for to_scan in np.linalg.solve(self.grid.affine, poses @ self.space.voxels_to_head)[:, :3]:
            step = np.where(np.abs(to_scan[:, 2:3]) < 1e-9, 1e-9, to_scan[:, 2:3])
            ends = (limits - to_scan @ starts) / step
            first = np.ceil(ends.min(axis=0).max(axis=0)).clip(0, depth)
            past = (np.floor(ends.max(axis=0).min(axis=0)) + 1).clip(first, depth)
            changes[columns, first.astype(int)] += 1
            changes[columns, past.astype(int)] -= 1
        return np.asarray(changes.cumsum(axis=1)[:, :-1].reshape(self.space.shape) / len(poses))


def jacobian(field: Array, encoding: Encoding) -> Array:
    """``1 + dd/dx`` along the PE axis, by central differences, as fMRIPrep and sdcflows take it."""
    return 1 + np.gradient(field, axis=encoding.axis) * np.float32(encoding.voxels_per_hz)


def unwarp(volume: EpiImage, field: Image | None, pose: Array, modulate: bool = True) -> Image:
    """One volume, corrected where it lies. ``pose`` is that of the field's head in it."""
    transform, space = SeriesTransform.still(pose), OutputSpace.of(volume.grid, pose)
    resampler = Resampler(volume.grid, transform, field, space)
    return Image(resampler(volume.data, modulate=modulate), volume.affine)


def unwarp_onto(
    field: Image, volume: EpiImage, pose: Array, cubic: bool = True, modulate: bool = True
) -> tuple[Array, Array]:
    """One volume, corrected onto the field's grid and head position; and where it has data."""
    space = OutputSpace(field.affine, field.data.shape, np.eye(4))
    setting = volume.grid, SeriesTransform.still(pose), field, space
    resampler = Resampler(*setting, cubic)
    covered = resampler.coverage()
    if volume.coverage is not None:
        covered *= Resampler(*setting, cubic=False)(volume.coverage, modulate=False)
    return resampler(volume.data, modulate=modulate), covered
