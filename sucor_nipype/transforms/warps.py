"""The resampler's passes for one volume: with one pose, or with one for each slice."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from math import ceil
from typing import TYPE_CHECKING

import numpy as np
from nibabel.orientations import apply_orientation

from ..core.space.columns import ColumnSampler, column_starts, flat_index, slope
from ..core.space.polynomials import quadratic_form
from ..core.space.separable import blur
from ..core.space.types import Array
from .series import tilts

if TYPE_CHECKING:
    from .resampling import Resampler

# A pass that moves no voxel by this share of its size is left out.
NEGLIGIBLE_VOXELS = 1e-3
# A voxel is measured in full if a slice lies within 0.7 of their spacing.
FULL_WEIGHT = 0.3


class Warp:
    """The passes for a volume with one pose. It is linear in the volume's values."""

    def __init__(self, resampler: Resampler, index: int) -> None:
        self.resampler, self.passes = resampler, list[ColumnSampler]()
        pose, scanner_field = resampler.transform.of_volume(index)
        self.to_world, pe = pose @ resampler.voxels_to_head, resampler.pe
        matrices = np.linalg.solve(resampler.scan_affine, self.to_world)[None]
        self.scanner_shift, tangent, shifts = with_scanner_field(resampler, pose, scanner_field)
        matrices[:, pe] += tangent
        self.tilt, shape = np.zeros(0, np.float32), shifts.shape
        if slopes := resampler.transform.slopes:
            self.tilt = (tilts(pose) - slopes.upright).astype(np.float32)
            shifts = shifts + np.tensordot(self.tilt, resampler.shift_slopes, 1)
        # From the output backwards, each pass is split off the map that is left.
        for axis in pe, resampler.slices, resampler.readout:
            steps, size = last_pass(matrices, axis), resampler.scan_shape[axis]
            reach = np.abs(steps[0, axis] - np.eye(4)[axis]) @ [*shape, 1]
            if axis == pe or size != shape[axis] or reach > NEGLIGIBLE_VOXELS:
                self.passes.append(column_pass(resampler, steps, axis, shape, shifts))
                matrices, shape = matrices @ np.linalg.inv(steps), with_length(shape, axis, size)

    @cached_property
    def density(self) -> Array:
        """The Jacobian, or 0 where the distortion folds.

        It is taken on the output's grid, so that it is as sharp in a moved volume as in any other.
        """
        resampler, pe = self.resampler, self.resampler.pe
        along_pe = np.linalg.solve(self.to_world, resampler.scan_affine)[:, pe]
        # The scanner's field is a quadratic, so its slope is an affine function.
        row = 2 * along_pe @ self.scanner_shift + np.eye(4)[3]
        density = resampler.coordinate(row[None], resampler.shifts.shape)
        weights = np.r_[along_pe[:3], along_pe[pe] * self.tilt].astype(np.float32)
        density += np.tensordot(weights, resampler.slopes, 1)
        return density.clip(0, np.inf, out=density)

    def __call__(self, volume: Array, modulate: bool = True) -> Array:
        data = np.ascontiguousarray(volume.T, np.float32)
        for interpolated in reversed(self.passes):
            data = interpolated(data)
        if modulate:
            data *= self.density
        return apply_orientation(data, self.resampler.as_output)


class SliceWarp:
    """The passes for a volume whose slices each have a pose of their own.

    Each slice is corrected within its plane, and then lies at its own depth in each column of the
    output. The slices are unevenly spaced there, and may have crossed or left gaps, so no spline
    can join them. What is known of the image is therefore taken off, the small rest goes to the
    planes nearest to each slice, and what is known is added again.

    References
    ----------
    Andersson JLR, et al. (2017). Towards a comprehensive framework for movement and distortion
    correction of diffusion MR images: within volume movement. NeuroImage 152, 450-466.
    """

    def __init__(self, resampler: Resampler, index: int, power: int = 1) -> None:
        self.resampler, self.index, transform = resampler, index, resampler.transform
        assert transform.within
        pe, axis, shape = resampler.pe, resampler.slices, resampler.shifts.shape
        poses = transform.head_to_excitations(index)[transform.within.excitations]
        matrices = np.linalg.solve(resampler.scan_affine, poses @ resampler.voxels_to_head)
        to_depths = np.linalg.inv(last_pass(matrices, axis))
        self.shape = with_length(shape, axis, resampler.scan_shape[axis])
        depths = resampler.coordinate(to_depths[:, axis], self.shape)
        self.at_slices = ColumnSampler(depths, shape[axis], axis, min(resampler.order, 2))
        self.spread = Spreader(
            depths, shape[axis], axis, float(np.abs(to_depths[:, axis, axis]).mean()), power
        )

        _, tangent, shifts = with_scanner_field(resampler, *transform.of_volume(index))
        shifts, by_slice = self.at_slices(shifts), with_length((1, 1, 1), axis, -1)
        if slopes := transform.slopes:
            changes = (tilts(poses) - slopes.upright).T.astype(np.float32)
            for tilt, change in zip(changes, resampler.shift_slopes, strict=True):
                shifts += tilt.reshape(by_slice) * self.at_slices(change)
        stretches = (matrices @ to_depths)[:, pe, pe].astype(np.float32).reshape(by_slice)
        matrices[:, pe] += tangent
        matrices = matrices @ to_depths
        steps = last_pass(matrices, pe)
        self.density = slope(shifts, pe) + steps[:, pe, pe].astype(np.float32).reshape(by_slice)
        self.density = (self.density / stretches).clip(0)
        before = with_length(self.shape, pe, resampler.scan_shape[pe])
        first = last_pass(matrices @ np.linalg.inv(steps), resampler.readout)
        self.passes = [
            column_pass(resampler, first, resampler.readout, before, shifts),
            column_pass(resampler, steps, pe, self.shape, shifts),
        ]

    def compared(self, volume: Array, known: Array, modulate: bool = True) -> tuple[Array, Array]:
        """The slices, each corrected within its plane; and an image of the output at each."""
        data = self.passes[1](self.passes[0](np.ascontiguousarray(volume.T, np.float32)))
        if modulate:
            data *= self.density
        return data, self.at_slices(self.resampler.arranged(known))

    def joined(self, known: Array, rest: Array, outliers: Array | None = None) -> Array:
        """An image plus what the slices have beyond it, but for any that are ``outliers``."""
        if outliers is not None:
            rest = rest * ~outliers.reshape(with_length((1, 1, 1), self.resampler.slices, -1))
        return known + apply_orientation(self.spread(rest), self.resampler.as_output)

    def __call__(self, volume: Array, modulate: bool = True, known: Array | None = None) -> Array:
        """With no ``known`` image it takes the volume's own, blurred, and is linear in its
        values."""
        if known is None:
            across = self.resampler.orientation[:, 0] == self.resampler.slices
            known = blur(
                Warp(self.resampler, self.index)(volume, modulate), across * self.spread.width
            )
        return self.joined(known, np.subtract(*self.compared(volume, known, modulate)))

    def gap_share(self, corrected: Array) -> float:
        """The share of a result's signal that no slice had measured."""
        signal = np.abs(self.resampler.arranged(corrected))
        return float(1 - np.vdot(signal, self.spread.measured) / (signal.sum() + 1e-30))


class Spreader:
    """Takes values at uneven ``depths`` in each column to ``count`` even planes.

    Each plane gets a weighted mean of the slices within their usual ``spacing``. The weights are a
    ``power`` of those of linear interpolation; a higher one keeps more detail, and more noise.

    References
    ----------
    Shepard D (1968). A two-dimensional interpolation function for irregularly-spaced data. ACM
    National Conference, 517-524.
    """

    def __init__(self, depths: Array, count: int, axis: int, spacing: float, power: int) -> None:
        self.width = max(spacing, 1.0)
        reach = ceil(self.width - 0.25)
        # Planes past both ends take what falls outside.
        self.padded = with_length(depths.shape, axis, count + 4 * reach)
        self.inner = (*[slice(None)] * axis, slice(2 * reach, -2 * reach))
        depths = depths.clip(-reach - 0.5, count + reach - 0.5)
        below = np.floor(depths)
        starts, self.stride = column_starts(self.padded, axis)
        self.index = flat_index(below + np.float32(reach + 1), starts, self.stride).ravel()
        offset = ((depths - below) / np.float32(self.width)).ravel()
        taps = np.arange(1 - reach, reach + 1, dtype=np.float32) / np.float32(self.width)
        nearness = ((1 - np.abs(offset - tap)).clip(0) for tap in taps)
        self.weights = [each**power for each in nearness]
        total = self.summed(self.weights)
        self.scale = 1 / np.maximum(total, np.float32(FULL_WEIGHT**power))
        self.measured = total * self.scale

    def summed(self, taps: Sequence[Array]) -> Array:
        sums = np.zeros(self.padded, np.float32)
        for number, values in enumerate(taps):
            np.add.at(sums.reshape(-1)[number * self.stride :], self.index, values)
        return sums[self.inner]

    def __call__(self, values: Array) -> Array:
        return self.summed([weight * values.ravel() for weight in self.weights]) * self.scale


def with_scanner_field(
    resampler: Resampler, pose: Array, field: Array
) -> tuple[Array, Array, Array]:
    """The scanner's field in voxels along PE, as a quadratic form of the output's indices; its
    tangent at the grid's middle, which is a shear; and the shifts with the small rest added."""
    to_world, shifts = pose @ resampler.voxels_to_head, resampler.shifts
    form = to_world.T @ field @ to_world * resampler.grid.encoding.voxels_per_hz
    if not form.any():
        return form, np.zeros(4), shifts
    middle, one = np.r_[np.divide(shifts.shape, 2), 1], np.eye(4)[3]
    tangent = 2 * middle @ form - middle @ form @ middle * one
    rest = form - (np.outer(tangent, one) + np.outer(one, tangent)) / 2
    return form, tangent, shifts + quadratic_form(rest, shifts.shape)


def column_pass(
    resampler: Resampler, steps: Array, axis: int, shape: Sequence[int], shifts: Array
) -> ColumnSampler:
    """The pass along one axis onto a grid of ``shape``, for one step or one for each slice."""
    positions, pe = resampler.coordinate(steps[:, axis], shape), resampler.pe
    if axis == pe:
        positions += shifts
    else:
        # The PE direction is the scanner's, so a rotation must not turn the distortion.
        turns = (
            steps[:, axis, pe]
            .astype(np.float32)
            .reshape(with_length((1, 1, 1), resampler.slices, -1))
        )
        positions -= turns * resampler.distorted_shifts[axis]
    # Signal that leaves one end of a PE column comes back at the other.
    return ColumnSampler(positions, resampler.scan_shape[axis], axis, resampler.order, axis == pe)


def with_length(shape: Sequence[int], axis: int, length: int) -> tuple[int, ...]:
    return (*shape[:axis], length, *shape[axis + 1 :])


def last_pass(matrices: Array, axis: int) -> Array:
    """The maps that move points as some others do along one axis, and not along the rest."""
    steps = np.tile(np.eye(4), (len(matrices), 1, 1))
    steps[:, axis] = matrices[:, axis]
    return steps
