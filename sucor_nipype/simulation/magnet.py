"""The field that a body makes in the magnet, and the shim that takes part of it out."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import fft

Array: TypeAlias = NDArray[Any]

HZ_PER_PPM_PER_TESLA = 42.577
AIR_PPM = 9.4
FAT_PPM = -3.4


def dipole_ppm(susceptibility: Array, direction: Sequence[float] | Array = (0, 0, 1)) -> Array:
    """The field of a map of susceptibility against air, in a magnet along ``direction``.

    The body is continued past both ends of the grid, so that a neck is not cut off.
    """
    shape = susceptibility.shape
    neck = shape[2] // 4
    long = np.pad(susceptibility, ((0, 0), (0, 0), (neck, neck)), mode="edge").astype(np.float32)
    padded = [fft.next_fast_len(size + size // 5, real=True) for size in long.shape]
    cycles = fft.fftfreq(padded[0]), fft.fftfreq(padded[1]), fft.rfftfreq(padded[2])
    k = np.meshgrid(*(c.astype(np.float32) for c in cycles), indexing="ij", sparse=True)
    along = sum(np.float32(cosine) * part for cosine, part in zip(direction, k, strict=True))
    kernel = 1 / 3 - along**2 / np.maximum(sum(part**2 for part in k), 1e-12)
    field = fft.irfftn(kernel * fft.rfftn(long, padded), padded)
    return field[: shape[0], : shape[1], neck : neck + shape[2]]


def shim(field: Array, region: Array, order: int = 2) -> Array:
    """The part of a field that the shim coils up to ``order`` take out over a region."""
    x, y, z = (np.float32(index / 100) for index in np.ogrid[tuple(map(slice, field.shape))])
    coils = [1 + 0 * x, x, y, z, x * y, x * z, y * z, x**2 - y**2, 2 * z**2 - x**2 - y**2]
    coils = coils[: (order + 1) ** 2]
    design = np.transpose([np.broadcast_to(coil, field.shape)[region][::7] for coil in coils])
    currents = np.linalg.lstsq(design.astype(float), field[region][::7], rcond=None)[0]
    return np.asarray(sum(coil * float(c) for c, coil in zip(currents, coils, strict=True)))
