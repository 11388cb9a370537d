"""A scanner in image space, which puts signal where its frequency sends it.

The product's simulator works in k-space. This one is quick, and is a second opinion on the sign.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage
from scipy.spatial.transform import Rotation

from .head import Head

PARTS = 4
STILL = (0.0,) * 6


@dataclass(frozen=True)
class Scanner:
    """A field of view, stored as LAS, whose middle is at ``centre`` in MNI millimetres."""

    head: Head
    shape: tuple[int, int, int] = (64, 76, 52)
    voxel: float = 3.0
    centre: tuple[float, float, float] = (0, -18, 6)

    @property
    def affine(self) -> NDArray[Any]:
        affine = np.diag([-self.voxel, self.voxel, self.voxel, 1])
        affine[:3, 3] = self.centre - affine[:3, :3] @ (np.array(self.shape) - 1) / 2
        return affine

    def sample(
        self, image: NDArray[Any], motion: tuple[float, ...] = STILL, fine_axis: int | None = None
    ) -> NDArray[Any]:
        """An image of the head after three rotations in degrees and three translations in mm."""
        lines = [np.arange(size, dtype=float) for size in self.shape]
        if fine_axis is not None:
            lines[fine_axis] = (np.arange(self.shape[fine_axis] * PARTS) + 0.5) / PARTS - 0.5
        voxels = np.array(np.meshgrid(*lines, indexing="ij"))
        world = voxels.reshape(3, -1).T @ self.affine[:3, :3].T + self.affine[:3, 3]
        turn = Rotation.from_rotvec(motion[:3], degrees=True).as_matrix()
        at_rest = (world - self.centre - motion[3:]) @ turn + self.centre
        index = np.linalg.solve(self.head.affine[:3, :3], (at_rest - self.head.affine[:3, 3]).T)
        return np.asarray(
            ndimage.map_coordinates(image.astype(np.float32), index, order=1)
        ).reshape(voxels.shape[1:])

    def distorted(
        self,
        direction: str,
        readout_time: float,
        motion: tuple[float, ...] = STILL,
        signal: NDArray[Any] | None = None,
    ) -> NDArray[Any]:
        """A noise-free volume. Signal may pile up, fold over, and wrap around the field of view."""
        axis = "ijk".index(direction[0])
        images = self.head.t2w if signal is None else signal, self.head.field
        spins, hertz = (np.moveaxis(self.sample(image, motion, axis), axis, -1) for image in images)
        length = spins.shape[-1]
        arrival = np.arange(length) + hertz * readout_time * PARTS * (
            -1 if direction.endswith("-") else 1
        )
        below = np.floor(arrival).astype(int)
        rows = np.arange(spins.size).reshape(spins.shape) // length * length
        received = sum(
            np.bincount(
                (rows + (below + step) % length).ravel(), (spins * share).ravel(), spins.size
            )
            for step, share in ((0, 1 - arrival + below), (1, arrival - below))
        )
        return np.moveaxis(
            np.reshape(received, (*spins.shape[:2], -1, PARTS)).mean(axis=-1), -1, axis
        )


def with_noise(volume: NDArray[Any], snr: float, generator: np.random.Generator) -> NDArray[Any]:
    """A magnitude image, with grey matter near 750 and ``snr`` times the noise."""
    real, imaginary = generator.normal(0, 0.75 / snr, (2, *volume.shape))
    return np.asarray(1000 * np.hypot(volume + real, imaginary), np.float32)
