"""The paper's regulariser: the filter 1 / (1 + λ|k|⁴), with λ from the discrepancy principle."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ....core.space.separable import blur, cosine_matrix, linear_matrix, shrink, transform
from ....core.space.types import Array

DISCREPANCY_FACTOR = 1.5
# In logarithms: the change grows at first about as the square of the smoothing length.
FIRST_SLOPE, TOLERANCE = 2.0, 0.01
MAX_SECANTS = 12


@dataclass(frozen=True)
class Smoothed:
    """A regularised field in Hz, and the λ that made it, in mm⁴."""

    field: Array
    strength: float


def fill_air(field: Array, tissue: Array, zooms: Array, size: float) -> Array:
    """Replace the field in air, where transport matched noise, by that of the nearest tissue."""
    shape = np.clip(np.round(np.array(field.shape) * zooms * 40 / size), 1, field.shape).astype(int)
    step = zooms * field.shape / shape
    weight = tissue.astype(np.float32)
    total, weight = shrink(field * weight, shape.tolist()), shrink(weight, shape.tolist())
    fill = np.full_like(total, total.sum() / weight.sum())
    for reach in (size / 4, size / 12, size / 50):
        fill = (blur(total, reach / step) + 0.02 * fill) / (blur(weight, reach / step) + 0.02)
    growth = [linear_matrix(old, new) for old, new in zip(shape, field.shape, strict=True)]
    return np.where(tissue, field, transform(growth, fill))


def smooth_to_discrepancy(field: Array, tissue: Array, zooms: Array, noise: float) -> Smoothed:
    """Filter until the field has changed by 1.5 times its noise, RMS over tissue.

    Parameters
    ----------
    field, tissue : 3D arrays
        The raw field in Hz, and a mask. Their voxels measure ``zooms`` mm.
    noise
        The field's, in Hz.

    Returns
    -------
    Smoothed

    References
    ----------
    Morozov VA (1966). On the solution of functional equations by the method of regularization.
    Soviet Math Dokl 7, 414-417.
    """
    cosines = [cosine_matrix(size) for size in field.shape]
    inverses = [matrix.T for matrix in cosines]
    spectrum = transform(cosines, field)
    kx, ky, kz = (
        (np.pi * np.arange(size) / (size * zoom)).astype(np.float32) ** 2
        for size, zoom in zip(field.shape, zooms, strict=True)
    )
    k4 = np.square(kx[:, None, None] + ky[:, None] + kz)

    # The search looks at a lattice of about 64 voxels a side, which is plenty for an RMS.
    lattice = tuple(slice(None, None, max(1, round(size / 64))) for size in field.shape)
    probes = [matrix[rows] for matrix, rows in zip(inverses, lattice, strict=True)]
    inside = tissue[lattice] if tissue[lattice].any() else np.ones_like(tissue[lattice])
    raw = field[lattice][inside]
    buffer = np.empty_like(spectrum)

    def filtered(strength: float) -> Array:
        np.add(np.multiply(k4, strength, out=buffer), 1, out=buffer)
        np.divide(spectrum, buffer, out=buffer)
        return buffer

    def excess(log_length: float) -> float:
        change = transform(probes, filtered(float(np.exp(4 * log_length))))[inside] - raw
        return float(
            np.log((np.sqrt(np.mean(change**2)) + 1e-9) / (DISCREPANCY_FACTOR * noise + 1e-9))
        )

    # Smoothing lengths from a third of a voxel, so that no noise estimate can switch it off.
    shortest, longest = zooms.min() / 3, (zooms * field.shape).max() / 8
    strength = float(np.exp(4 * rising_root(excess, np.log(shortest), np.log(longest))))
    return Smoothed(transform(inverses, filtered(strength)), strength)


def rising_root(function: Callable[[float], float], low: float, high: float) -> float:
    """Where a rising, concave function is 0, or else the nearer bound."""
    point, value, slope = low, function(low), FIRST_SLOPE
    for _ in range(MAX_SECANTS):
        ahead = min(max(point - value / slope, low), high)
        if abs(ahead - point) < TOLERANCE:
            return ahead
        found = function(ahead)
        point, value, slope = ahead, found, max((found - value) / (ahead - point), 0.01)
    return point
