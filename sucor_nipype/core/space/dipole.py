"""The field that magnetised matter makes in a magnet."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .types import Array


class Dipoles:
    """The symmetric map from susceptibility to field, on a periodic grid of cubic voxels.

    ``magnet`` is a unit vector along the grid's axes. A source is a Gaussian of ``width`` voxels.
    """

    def __init__(
        self, shape: Sequence[int], magnet: Sequence[float] | Array = (0, 0, 1), width: float = 0
    ) -> None:
        self.shape = tuple(shape)
        cycles = *map(np.fft.fftfreq, shape[:2]), np.fft.rfftfreq(shape[2])
        k = np.meshgrid(*cycles, indexing="ij", sparse=True)
        along, squared = sum(map(np.multiply, magnet, k)), sum(map(np.square, k))
        kernel = 1 / 3 - np.square(along) / (squared + 1e-12)
        self.kernel = (kernel * np.exp(-2 * (np.pi * width) ** 2 * squared)).astype(np.float32)

    def __call__(self, sources: Array) -> Array:
        """A smaller array is padded with zeros."""
        spectrum = np.fft.rfftn(sources, self.shape, (0, 1, 2)) * self.kernel
        return np.fft.irfftn(spectrum, self.shape, (0, 1, 2))
