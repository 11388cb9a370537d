"""Fields as tensor-product cubic B-splines, for the tools that read coefficients."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .separable import fitting_matrix, spline_basis, transform
from .types import Array


def bases(shape: Sequence[int], knots: Sequence[Array]) -> list[Array]:
    return [
        spline_basis(np.arange(size), positions)
        for size, positions in zip(shape, knots, strict=True)
    ]


def fit_coefficients(field: Array, knots: Sequence[Array]) -> Array:
    """Least-squares coefficients on knots given in voxels along each axis. The offset is kept."""
    matrices = [fitting_matrix(basis) for basis in bases(field.shape, knots)]
    return transform(matrices, np.ascontiguousarray(field, np.float32))


def evaluate_coefficients(
    coefficients: Array, knots: Sequence[Array], shape: Sequence[int]
) -> Array:
    return transform(bases(shape, knots), np.ascontiguousarray(coefficients, np.float32))
