"""Linear solvers. Importing SciPy's would cost a tenth of an estimate."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .space.types import Array


def conjugate_gradients(
    multiply: Callable[[Array], Array],
    precondition: Callable[[Array], Array],
    right_side: Array,
    iterations: int,
    tolerance: float,
) -> Array:
    """Solve a positive definite system by preconditioned conjugate gradients.

    Parameters
    ----------
    multiply, precondition
        Apply the matrix, and an approximate inverse. Each must return a new array.
    right_side
        Of any shape. It is overwritten.
    iterations, tolerance
        It stops after so many, or once the preconditioned residual has fallen by this factor.

    Returns
    -------
    array
        The solution, in the same shape.

    References
    ----------
    Nocedal J, Wright SJ (2006). Numerical Optimization, algorithm 5.3. Springer.
    """
    residual, solution, direction = right_side, np.zeros_like(right_side), np.zeros_like(right_side)
    first = previous = 0.0
    for _ in range(iterations):
        scaled = precondition(residual)
        energy = float(np.vdot(residual, scaled))
        first = first or energy
        if not energy > tolerance**2 * first:
            break
        direction *= energy / (previous or energy)
        direction += scaled
        product = multiply(direction)
        curvature = float(np.vdot(direction, product))
        if not curvature > 0:
            break
        product *= energy / curvature
        residual -= product
        solution += np.multiply(direction, energy / curvature, out=scaled)
        previous = energy
    return solution
