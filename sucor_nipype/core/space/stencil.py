"""Sums of tridiagonal maps along the three axes, such as a Laplacian."""

from __future__ import annotations

from collections.abc import Sequence
from math import prod

import numpy as np

from .types import Array


class Stencil:
    """Applies one tridiagonal matrix along each axis, and adds the results.

    Neighbours are reached by shifting the flat array, which is several times faster than slicing.
    """

    def __init__(self, matrices: Sequence[Array]) -> None:
        shape = [len(matrix) for matrix in matrices]

        def everywhere(line: Array, axis: int) -> Array:
            line = line.astype(np.float32).reshape([-1 if a == axis else 1 for a in range(3)])
            return np.broadcast_to(line, shape).ravel()

        self.centre = sum(everywhere(m.diagonal(), axis) for axis, m in enumerate(matrices))
        self.bands: list[tuple[int, Array, Array]] = []
        for axis, matrix in enumerate(matrices):
            stride = prod(shape[axis + 1 :])
            above, below = (np.append(matrix.diagonal(side), 0) for side in (1, -1))
            above, below = (everywhere(line, axis)[:-stride] for line in (above, below))
            self.bands.append((stride, above, below))

    def __call__(self, image: Array, transposed: bool = False) -> Array:
        flat = image.ravel()
        total, term = flat * self.centre, np.empty_like(flat)
        for stride, above, below in self.bands:
            if transposed:
                above, below = below, above
            total[:-stride] += np.multiply(flat[stride:], above, out=term[stride:])
            total[stride:] += np.multiply(flat[:-stride], below, out=term[stride:])
        return total.reshape(image.shape)
