"""Operations on every column of an array at once. Columns run along the last axis."""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from .separable import along, without_dust
from .types import Array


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
def periodic_prefilter(size: int) -> Array:
    """Samples to the cubic B-spline coefficients at -1 ... size + 1 of a periodic column."""
    identity = np.eye(size)
    sampling = (4 * identity + np.roll(identity, 1, 0) + np.roll(identity, -1, 0)) / 6
    return without_dust(np.linalg.inv(sampling)[np.arange(-1, size + 2) % size])


class CumulativeSignal:
    """Each column's running sum, as a cubic spline over the faces between its voxels.

    Face 0 is the lower edge of voxel 0. Signal that leaves one end of a column comes back at the
    other, as it does in EPI, so the sum is a ramp plus a periodic part.
    """

    def __init__(self, columns: Array) -> None:
        self.size = columns.shape[-1]
        self.mean = columns.mean(axis=-1, keepdims=True)
        ripple = columns - self.mean
        before = np.cumsum(ripple, axis=-1) - ripple
        self.coefficients = along(periodic_prefilter(self.size), before, 2).ravel()
        starts = (self.size + 3) * np.arange(self.mean.size, dtype=np.intp)
        self.starts = starts.reshape(self.mean.shape)

    def __call__(self, faces: Array) -> tuple[Array, Array]:
        """The running sum at positions ``faces``, and its slope: the intensity there."""
        cell = np.floor(faces)
        t = faces - cell
        cell -= self.size * np.floor((cell + 0.5) * np.float32(1 / self.size))
        index = cell.astype(np.intp)
        index += self.starts
        p0, p1, p2, p3 = (self.coefficients[tap:].take(index, mode="clip") for tap in range(4))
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
        slope += self.mean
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
        total += self.mean * faces
        return total, slope
