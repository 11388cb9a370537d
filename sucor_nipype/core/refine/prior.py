"""The penalty on the field's roughness, on the spline's knots."""

from __future__ import annotations

import numpy as np

from ..parallel import together
from ..separable import along, blur, cosine_matrix
from ..tissue import robust_spread
from ..types import Array
from .level import Level

# Lengths and displacements are in units of the object's size over this: 4 mm in an adult.
UNITS_PER_OBJECT = 45
STIFFNESS = 60.0
BENDING_SHARE = 0.1
AIR_SHARE = 0.25
MEMBRANE_SHARE = 1e-3
TAIL_ONSET = 1.5
LEAST_CURVATURE = 0.003


class Prior:
    """Penalises ``|∇(√w ∇²f)|² + 0.1 w (∇²f)²``, and a trace of ``|∇f|²`` that calms empty space.

    The field is harmonic in uniform tissue and has its sources at the air. So the weight ``w``
    is high in tissue, and falls wherever the Laplacian is far above its usual size in this head.
    """

    def __init__(self, level: Level, size: float, mm_per_hz: float) -> None:
        unit = size / UNITS_PER_OBJECT
        self.steps = level.spacing / unit
        self.units_per_hz = mm_per_hz / unit
        self.scale = float(STIFFNESS * np.prod(self.steps) * self.units_per_hz**2)
        self.second_differences = []
        for knots, step in zip(level.knots, self.steps, strict=True):
            difference = np.diff(np.eye(len(knots)), axis=0) / step
            self.second_differences.append((difference.T @ difference).astype(np.float32))
        self.cosines = [cosine_matrix(len(knots)) for knots in level.knots]
        kx, ky, kz = (
            np.abs(np.diag(cosine @ second @ cosine.T))
            for cosine, second in zip(self.cosines, self.second_differences, strict=True)
        )
        k2 = kx[:, None, None] + ky[:, None] + kz
        self.weighted_spectrum = k2 * k2 * (BENDING_SHARE + k2)
        self.membrane_spectrum = np.float32(MEMBRANE_SHARE * self.scale) * k2

    def laplacian(self, coefficients: Array) -> Array:
        """Minus the Laplacian, with no slope across the grid's edges."""
        total = along(self.second_differences[0], coefficients, 0)
        for axis in (1, 2):
            total += along(self.second_differences[axis], coefficients, axis)
        return total

    def reweigh(self, coefficients: Array, tissue_share: Array) -> None:
        """Set the weights for the next step from the field so far."""

        def excess_curvature() -> Array:
            curvature = self.laplacian(coefficients) * np.float32(self.units_per_hz)
            usual = max(robust_spread(curvature[tissue_share > 0.5]), LEAST_CURVATURE)
            return blur(np.square(curvature), [0.7] * 3) / np.float32((TAIL_ONSET * usual) ** 2)

        def stiffness_of_place() -> Array:
            depth = np.clip(2 * blur(tissue_share, 1 / self.steps) - 1, 0, 1)
            return np.float32(self.scale) * np.float32(AIR_SHARE) ** (1 - depth)

        excess, stiffness = together(excess_curvature, stiffness_of_place)
        self.weight: Array = stiffness / (1 + excess)
        self.root_weight = np.sqrt(self.weight)

    def __call__(self, coefficients: Array) -> Array:
        """The penalty's gradient, which is linear in the coefficients."""
        curvature = self.laplacian(coefficients)
        weighted = curvature * self.root_weight
        inner = self.laplacian(weighted)
        weighted *= BENDING_SHARE
        inner += weighted
        inner *= self.root_weight
        gradient = self.laplacian(inner)
        curvature *= MEMBRANE_SHARE * self.scale
        gradient += curvature
        return gradient
