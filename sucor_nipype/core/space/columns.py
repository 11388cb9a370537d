"""Operations on every column of an array at once.

Columns run along the last axis, unless one is named.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from math import prod

import numpy as np

from .separable import FINE_TAIL, along, mirror_prefilter, narrowed, without_dust
from .types import Array

CACHED_VOXELS = 2**17


def interp_columns(x: Array, xp: Array, fp: Array) -> Array:
    """`numpy.interp` for each column. The columns are laid end to end, for a single call."""
    x = np.clip(x, xp[..., :1], xp[..., -1:])
    stride = float(xp.max() - xp.min()) + 1
    offsets = stride * np.arange(xp[..., 0].size).reshape(*xp.shape[:-1], 1)
    values = np.interp((x + offsets).ravel(), (xp + offsets).ravel(), fp.ravel())
    return values.reshape(x.shape).astype(np.float32)


def at_distorted_positions(values: Array, shift: Array) -> Array:
    """Carry ``values`` from each voxel ``x`` to ``x + shift(x)``, and resample them there."""
    voxels = np.arange(shift.shape[-1], dtype=np.float32)
    arrivals = np.maximum.accumulate(voxels + shift, axis=-1)
    return interp_columns(np.broadcast_to(voxels, shift.shape), arrivals, values)


def limit_slope(field: Array, lowest: float, highest: float) -> Array:
    """Hold the step between neighbours within bounds; a column that obeys them is unchanged.

    The result is the mean of the tightest such functions above and below the field.
    """
    steps = np.diff(field, axis=-1)
    steep = ((steps < lowest) | (steps > highest)).any(axis=-1)
    columns = field[steep].astype(float)
    rise, fall = (bound * np.arange(field.shape[-1]) for bound in (highest, lowest))

    def envelope(extreme: np.ufunc, ahead: Array, behind: Array) -> Array:
        forward = extreme.accumulate(columns - ahead, axis=-1) + ahead
        backward = extreme.accumulate((columns - behind)[:, ::-1], axis=-1)[:, ::-1] + behind
        return extreme(forward, backward)

    limited = field.copy()
    limited[steep] = (envelope(np.minimum, rise, fall) + envelope(np.maximum, fall, rise)) / 2
    return limited


@lru_cache(maxsize=32)
def periodic_prefilter(size: int, order: int = 3) -> Array:
    """Samples to the B-spline coefficients of a periodic column, from -1 to past its end."""
    identity, peak = np.eye(size), {2: 6, 3: 4}[order]
    sampling = (peak * identity + np.roll(identity, 1, 0) + np.roll(identity, -1, 0)) / (peak + 2)
    return without_dust(np.linalg.inv(sampling)[np.arange(-1, size + order - 1) % size])


def column_starts(shape: Sequence[int], axis: int) -> tuple[Array, int]:
    """The flat index at which each column along ``axis`` starts, and the step along it."""
    stride = prod(shape[axis + 1 :])
    outer, inner = (np.arange(count, dtype=np.int32) for count in (prod(shape[:axis]), stride))
    starts = outer[:, None] * (shape[axis] * stride) + inner
    return starts.reshape(*shape[:axis], 1, *shape[axis + 1 :]), stride


def cut(axis: int, start: int | None, stop: int | None) -> tuple[slice, ...]:
    """The index ``start:stop`` along one axis."""
    return (*[slice(None)] * axis, slice(start, stop))


def counting(size: int, axis: int) -> Array:
    """0, 1, 2 ... along one of three axes."""
    return np.arange(size, dtype=np.float32).reshape([-1 if a == axis else 1 for a in range(3)])


def wrapped(cell: Array, size: int) -> Array:
    """Whole numbers brought, in place, to within 0 ... size - 1. It is quicker than ``%``."""
    cell -= size * np.floor((cell + 0.5) * np.float32(1 / size))
    return cell


def flat_index(cell: Array, starts: Array, stride: int) -> Array:
    """Where each column's ``cell`` is in the flat array, by its `column_starts`."""
    # float32 cannot count past 2**24. By way of int16 even a NaN stays near the array, which
    # `taps_at` needs to be quick.
    index = cell.astype(np.int16).astype(np.int32)
    index *= stride
    index += starts
    return index.astype(np.intp)


def taps_at(flat: Array, index: Array, stride: int, count: int) -> list[Array]:
    """Each column's values at a `flat_index`, and at the next few places."""
    # No index is out of range, and this mode is the quickest by a third.
    return [flat[tap * stride :].take(index, mode="wrap") for tap in range(count)]


def nearest(image: Array, positions: Array, axis: int) -> Array:
    """Each periodic column's voxels that are nearest to some positions along it."""
    cell = wrapped(np.rint(positions), image.shape[axis])
    return image.ravel().take(flat_index(cell, *column_starts(image.shape, axis)), mode="clip")


@lru_cache(maxsize=32)
def spline_taps(size: int, order: int, periodic: bool) -> Array:
    """Samples to what a spline of order 2 or 3 weighs, for cells from 0 to size - 1."""
    if periodic:
        return narrowed(periodic_prefilter(size, order), FINE_TAIL)
    padded = np.pad(mirror_prefilter(size, order), ((1, order - 1), (0, 0)), "reflect")
    return narrowed(padded, FINE_TAIL)


class ColumnSampler:
    """Interpolates every column of an image at new positions, by a B-spline.

    The positions are looked up once, so that many images can share that work.

    Parameters
    ----------
    positions : 3D array
        In voxels along ``axis``. On the other two axes it has the images' shape.
    size, axis
        The length of the images' columns, and the axis that they run along.
    order
        Of the spline: 1, 2 or 3.
    periodic
        Whether a column wraps around, rather than repeat its end values.

    References
    ----------
    Unser M (1999). Splines: a perfect fit for signal and image processing. IEEE Signal Process
    Mag 16, 22-38.
    """

    def __init__(
        self, positions: Array, size: int, axis: int, order: int, periodic: bool = False
    ) -> None:
        self.shape, self.axis, self.order, self.periodic = positions.shape, axis, order, periodic
        padded = [size + order if a == axis else count for a, count in enumerate(self.shape)]
        starts, self.stride = column_starts(padded, axis)
        # In blocks that stay in the cache, and in place: fresh arrays cost more than arithmetic.
        planes, self.blocks = max(1, CACHED_VOXELS // positions[0].size), []
        for block in (slice(start, start + planes) for start in range(0, len(positions), planes)):
            t = positions[block].copy() if periodic else positions[block].clip(0, size - 1)
            cell = np.rint(t) if order == 2 else np.floor(t)
            t -= cell
            cell = wrapped(cell, size) if periodic else cell
            index = flat_index(cell, starts[block] if axis else starts, self.stride)
            self.blocks.append((block, index, t))

    def __call__(self, image: Array) -> Array:
        axis, order, result = self.axis, self.order, np.empty(self.shape, np.float32)
        if order == 1:
            beyond = image[cut(axis, 0, 1) if self.periodic else cut(axis, -1, None)]
            flat = np.concatenate([image, beyond], axis).ravel()
        else:
            flat = along(spline_taps(image.shape[axis], order, self.periodic), image, axis).ravel()
        for block, index, t in self.blocks:
            taps = taps_at(flat, index, self.stride, order + 1)
            np.add(taps[1 if order > 1 else 0], spline_change(taps, t), out=result[block])
        return result


def interpolate(
    image: Array, positions: Array, axis: int, order: int, periodic: bool = False
) -> Array:
    """`ColumnSampler` for one image."""
    return ColumnSampler(positions, image.shape[axis], axis, order, periodic)(image)


def spline_change(taps: list[Array], t: Array) -> Array:
    """A spline at ``t`` within its cell, less the cell's own coefficient."""
    p0, p1, *rest = taps
    if not rest:
        return np.multiply(np.subtract(p1, p0, out=p1), t, out=p1)
    change, bend = rest[0] - p0, rest[0] + p0
    bend -= p1
    bend -= p1
    curve = bend
    if rest[1:]:
        # A third of the third difference.
        curve = np.subtract(rest[1], p0, out=rest[1])
        curve *= 1 / 3
        curve += p1
        curve -= rest[0]
        curve *= t
        curve += bend
    change += np.multiply(curve, t, out=p0)
    change *= t
    change += np.multiply(bend, 1 / 3 if rest[1:] else 1 / 4, out=bend)
    change *= 0.5
    return change


@lru_cache(maxsize=32)
def running_sum_matrix(size: int) -> Array:
    """Samples to the B-spline coefficients of their running sum, at faces -1 ... size + 1.

    Signal that leaves one end of a column comes back at the other, as it does in EPI, so the sum
    is a ramp plus a periodic part.
    """
    ripple = np.tri(size, k=-1) - np.arange(size)[:, None] / size
    return without_dust(periodic_prefilter(size) @ ripple + np.arange(-1, size + 2)[:, None] / size)


class CumulativeSignal:
    """Each column's running sum along ``axis``, as a cubic spline over the faces between voxels.

    Face 0 is the lower edge of voxel 0.

    Unlike `interpolate`, it conserves signal where a column is compressed.
    """

    def __init__(self, image: Array, axis: int) -> None:
        self.axis, self.size = axis, image.shape[axis]
        self.totals = image.sum(axis=axis, keepdims=True)
        coefficients = along(running_sum_matrix(self.size), image, axis)
        self.flat = coefficients.ravel()
        self.starts, self.stride = column_starts(coefficients.shape, axis)

    def __call__(self, faces: Array) -> tuple[Array, Array]:
        """The running sum at positions ``faces``, and its slope: the intensity there."""
        cell = np.floor(faces)
        t = faces - cell
        laps = np.floor((cell + 0.5) * np.float32(1 / self.size))
        cell -= self.size * laps
        p0, p1, p2, p3 = taps_at(
            self.flat, flat_index(cell, self.starts, self.stride), self.stride, 4
        )
        # In place, since fresh arrays cost more than the arithmetic: p1 + bend / 6 + t linear
        # + t^2 bend / 2 + t^3 twist / 6.
        linear = p2 - p0
        linear *= 0.5
        p3 -= p2
        p2 -= p1
        p3 -= p2
        bend = p2
        bend += p0
        bend -= p1
        twist = p3
        twist -= bend
        twist *= t
        slope = twist * 0.5
        slope += bend
        slope *= t
        slope += linear
        total = twist
        total *= 1 / 3
        total += bend
        total *= t
        total *= 0.5
        total += linear
        total *= t
        total += p1
        bend *= 1 / 6
        total += bend
        laps *= self.totals
        total += laps
        return total, slope


def slope(image: Array, axis: int) -> Array:
    """Central differences, or 0 across a single slice."""
    return np.gradient(image, axis=axis) if image.shape[axis] > 1 else np.zeros_like(image)


def steepness(image: Array, zooms: Array) -> Array:
    """The length of the gradient, per mm."""
    slopes = (np.square(slope(image, axis) / np.float32(zooms[axis])) for axis in range(3))
    return np.sqrt(sum(slopes))


def on_even_grid(values: Array, places: Array, count: int, axis: int) -> Array:
    """Values that lie at ``places`` along an axis, at 0 to ``count - 1`` instead.

    Where the places fold they are sorted, which treats both directions alike.
    """
    values, places = (np.broadcast_to(a, places.shape).swapaxes(axis, 2) for a in (values, places))
    order = np.argsort(places, axis=2, kind="stable")
    values, places = (np.take_along_axis(each, order, 2) for each in (values, places))
    even = np.broadcast_to(np.arange(count), (*places.shape[:2], count))
    return np.ascontiguousarray(interp_columns(even, places, values).swapaxes(axis, 2))
