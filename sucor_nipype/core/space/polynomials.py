"""Quadratics in space, as of a shim, an eddy current or a coil's profile."""

from __future__ import annotations

from itertools import product

import numpy as np

from .types import Array

POWERS = [powers for powers in product(range(3), repeat=3) if sum(powers) <= 2]


def quadratic_terms(x: Array, y: Array, z: Array) -> Array:
    """The ten monomials of `POWERS` along a new first axis, the constant first."""
    return np.array([x**a * y**b * z**c for a, b, c in POWERS])
