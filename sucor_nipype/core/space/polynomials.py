"""Quadratics in space, as of a shim, an eddy current or a coil's profile."""

from __future__ import annotations

from itertools import product

import numpy as np

from .types import Array

POWERS = [powers for powers in product(range(3), repeat=3) if sum(powers) <= 2]


def quadratic_terms(x: Array, y: Array, z: Array) -> Array:
    """The ten monomials of `POWERS` along a new first axis, the constant first."""
    return np.array([x**a * y**b * z**c for a, b, c in POWERS])


def monomial_forms() -> Array:
    """The (10, 4, 4) symmetric ``Q`` for which ``[p, 1] Q [p, 1]`` are `quadratic_terms`."""
    forms = np.zeros((len(POWERS), 4, 4))
    for form, powers in zip(forms, POWERS, strict=True):
        first, second = [*np.repeat(range(3), powers), 3, 3][:2]
        form[first, second] = 1
    return (forms + forms.swapaxes(1, 2)) / 2


def quadratic_form(form: Array, shape: tuple[int, ...]) -> Array:
    """``[i, j, k, 1] Q [i, j, k, 1]`` at each voxel of a grid, for a symmetric ``Q``."""
    q = form.astype(np.float32)
    i, j, k = np.ix_(*(np.arange(size, dtype=np.float32) for size in shape))
    plane = i * (q[0, 0] * i + 2 * (q[0, 1] * j + q[0, 3])) + j * (q[1, 1] * j + 2 * q[1, 3])
    values = 2 * (q[0, 2] * i + q[1, 2] * j + q[2, 3]) + q[2, 2] * k
    values *= k
    values += plane + q[3, 3]
    return values
