"""The one resampler: through head motion, the fields and the output grid, in one interpolation."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import permutations

import numpy as np

from ..core.space.columns import ColumnSampler, counting, interp_columns, slope
from ..core.space.image import EpiGrid, EpiImage, Image
from ..core.space.polynomials import quadratic_form
from ..core.space.rigid import coverage, is_identity, mapped_grid
from ..core.space.types import Array, Encoding
from .series import OutputSpace, SeriesTransform

# A pass that moves no voxel by this share of its size is left out.
NEGLIGIBLE_VOXELS = 1e-3
FIELD_ORDER = 1

Pass = Callable[[Array], Array]


class Resampler:
    """Corrects the volumes of a series: ``corrected(x) = distorted(M x + u (f + e)) J``.

    The symbols are those of `transforms.series`, and ``J`` is the Jacobian along the PE axis. The
    map is factored into a pass along each of the scan's axes, so each is interpolated once: first
    the PE axis, then the readout axis, and last across the slices. Until that last pass the slices
    stay apart, which is why each may have a pose of its own.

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
        self.axes = 2 - pe_axis, 2 - across[0], 2 - across[1]
        self.scan_affine, self.scan_shape = grid.affine[:, [2, 1, 0, 3]], grid.shape[::-1]
        to_world = transform.head_to_volume[0] @ space.voxels_to_head
        self.output_axes = nearest_axes(self.scan_affine, to_world)
        self.voxels_to_head = space.voxels_to_head[:, [*self.output_axes, 3]]
        self.hertz = (
            np.zeros(space.shape, np.float32)
            if field is None
            else field.on_grid(space.voxels_to_head, space.shape, order=2)
        )
        self.shifts = np.ascontiguousarray(self.hertz.transpose(self.output_axes), np.float32)
        self.shifts = self.shifts * np.float32(grid.encoding.voxels_per_hz)

    def __call__(self, volume: Array, index: int = 0, modulate: bool = True) -> Array:
        """One volume of the series, corrected. A magnitude stays one, in spite of ringing."""
        corrected = self.warp(index)(volume, modulate)
        return corrected.clip(0, np.inf, out=corrected) if volume.min() >= 0 else corrected

    def warp(self, index: int) -> Warp:
        if self.transform.is_static:
            return self.static_warp
        return Warp(self, *self.transform.of_volume(index))

    @cached_property
    def static_warp(self) -> Warp:
        return Warp(self, *self.transform.of_volume(0))

    def coverage(self, index: int = 0) -> Array:
        """1 where the head's point lay in a volume's field of view, fading to 0 at its edge."""
        poses, shape = self.transform.of_volume(index)[0], self.space.shape
        to_scan = np.linalg.solve(self.grid.affine, poses[len(poses) // 2])
        to_scan = to_scan @ self.space.voxels_to_head
        if shape == self.grid.shape and is_identity(to_scan, shape):
            return np.ones(shape, np.float32, order="F")
        return coverage(mapped_grid(to_scan[:, [2, 1, 0, 3]], shape[::-1]), self.grid.shape).T


class Warp:
    """The passes for one volume. It is linear in the volume's values."""

    def __init__(self, resampler: Resampler, poses: Array, scanner_field: Array) -> None:
        self.resampler = resampler
        (pe, readout, slices), scan_shape = resampler.axes, resampler.scan_shape
        matrices = np.linalg.solve(resampler.scan_affine, poses @ resampler.voxels_to_head)
        # The field is known on the output's grid. It goes backwards through the last two passes,
        # to the grid on which the first one needs it.
        shifts, matrices, self.across_slices = self.factor(resampler.shifts, matrices, slices)
        shifts, matrices, self.along_readout = self.factor(shifts, matrices, readout)
        if scanner_field.any():
            to_world = resampler.scan_affine @ matrices[len(matrices) // 2]
            form = to_world.T @ scanner_field @ to_world * resampler.grid.encoding.voxels_per_hz
            shifts = shifts + quadratic_form(form, shifts.shape)
        self.shifts, self.pe_step = shifts, np.float32(matrices[:, pe, pe].mean())
        positions = self.coordinate(matrices[:, pe], shifts.shape)
        positions += shifts
        # Signal that leaves one end of a column comes back at the other, as it does in EPI.
        self.along_pe = ColumnSampler(positions, scan_shape[pe], pe, resampler.order, True)

    def factor(self, shifts: Array, matrices: Array, axis: int) -> tuple[Array, Array, Pass]:
        """Split off the last pass of some maps, along one axis.

        Returns the shifts on the grid before that pass, the maps from there, and the pass.
        """
        size, order = self.resampler.scan_shape[axis], self.resampler.order
        step = np.tile(np.eye(4), (len(matrices), 1, 1))
        step[:, axis] = matrices[:, axis]
        reach = np.abs(step[:, axis] - np.eye(4)[axis]) @ [*shifts.shape, 1]
        if size == shifts.shape[axis] and reach.max() < NEGLIGIBLE_VOXELS:
            return shifts, matrices, np.asarray
        back = np.linalg.inv(step)
        origins = self.coordinate(back[:, axis], with_length(shifts.shape, axis, size))
        if len(matrices) > 1 and axis == self.resampler.axes[2]:
            forward = between_slices(origins, shifts.shape[axis], axis, order)
        else:
            forward = ColumnSampler(self.coordinate(step[:, axis], shifts.shape), size, axis, order)
        backward = ColumnSampler(origins, shifts.shape[axis], axis, FIELD_ORDER)
        return backward(shifts), matrices @ back, forward

    def coordinate(self, rows: Array, shape: Sequence[int]) -> Array:
        """An affine function at each voxel. Its (slices, 4) coefficients may differ by slice."""
        by_slice = with_length((1, 1, 1), self.resampler.axes[2], -1)
        a, b, c, offset = (column.reshape(by_slice) for column in rows.T.astype(np.float32))
        i, j, k = (counting(size, axis) for axis, size in enumerate(shape))
        return a * i + (b * j + c * k + offset)

    @cached_property
    def density(self) -> Array:
        """The Jacobian, or 0 where the distortion folds."""
        density = slope(self.shifts, self.resampler.axes[0])
        density /= self.pe_step
        density += 1
        return density.clip(0, np.inf, out=density)

    def __call__(self, volume: Array, modulate: bool = True) -> Array:
        data = self.along_pe(np.ascontiguousarray(volume.T, np.float32))
        if modulate:
            data *= self.density
        data = self.across_slices(self.along_readout(data))
        return data.transpose(np.argsort(self.resampler.output_axes))


def with_length(shape: Sequence[int], axis: int, length: int) -> tuple[int, ...]:
    return (*shape[:axis], length, *shape[axis + 1 :])


def nearest_axes(scan: Array, output: Array) -> tuple[int, ...]:
    """For each axis of one affine, the axis of another that is most nearly parallel to it."""
    cosines = np.abs(np.linalg.solve(scan[:3, :3], output[:3, :3]))
    return max(permutations(range(3)), key=lambda order: cosines[range(3), order].prod())


def between_slices(depths: Array, count: int, axis: int, order: int) -> Pass:
    """The pass across slices that lie at uneven ``depths`` among ``count`` output planes."""
    ranks, size = np.argsort(depths, axis), depths.shape[axis]
    nodes = np.take_along_axis(depths, ranks, axis).swapaxes(axis, 2)
    planes = np.broadcast_to(np.arange(count), (*nodes.shape[:2], count))
    positions = interp_columns(planes, nodes, np.broadcast_to(np.arange(size), nodes.shape))
    sampler = ColumnSampler(positions.swapaxes(axis, 2).copy(), size, axis, order)
    return lambda data: sampler(np.take_along_axis(data, ranks, axis))


def jacobian(field: Array, encoding: Encoding) -> Array:
    """``1 + dd/dx`` along the PE axis, by central differences, as fMRIPrep and sdcflows take it."""
    return 1 + np.gradient(field, axis=encoding.axis) * np.float32(encoding.voxels_per_hz)


def unwarp(volume: EpiImage, field: Image | None, pose: Array) -> Image:
    """One volume, corrected where it lies. ``pose`` is that of the field's head in it."""
    transform, space = SeriesTransform.still(pose), OutputSpace.of(volume.grid, pose)
    return Image(Resampler(volume.grid, transform, field, space)(volume.data), volume.affine)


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
