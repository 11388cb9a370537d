"""Roughly where the head is in each volume of a run, for little more than reading it costs."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ..core.parallel import streamed
from ..core.space.columns import slope
from ..core.space.image import Image
from ..core.space.separable import blur
from ..core.space.types import Array
from ..core.tissue.statistics import diameter

# As shares of the object: the range of the linear model, and what counts as the same place.
SMOOTHING, SAME_PLACE = 1 / 40, 1 / 600
MAX_CANDIDATES = 64


@dataclass(frozen=True)
class MotionScreen:
    """Each volume's mean, and its distance from the head's usual place as a share of the object."""

    means: Array
    distances: Array

    def usual(self, count: int) -> list[int]:
        """The first few volumes in which the head lies where it mostly does."""
        return np.flatnonzero(self.distances < SAME_PLACE)[:count].tolist()


def screen_motion(reference: Image, volumes: Iterable[Array]) -> MotionScreen:
    """To first order, a motion is a weighted sum of a volume's voxels.

    It stands beside `register` since it needs no interpolation, and so can see every volume.

    Parameters
    ----------
    reference
        Any sound volume of the run.
    volumes
        3D arrays on its grid.

    Returns
    -------
    MotionScreen
    """
    size = diameter(reference)
    voxel = SMOOTHING * size
    weights = motion_weights(reference.shrunk(voxel), size)

    def summed(volume: Array) -> Array:
        return np.asarray(weights @ Image(volume, reference.affine).shrunk(voxel).data.ravel("F"))

    sums = np.array([*streamed(summed, volumes, reference.data.size)], float)
    # The last two sums are the gain and the mean. A blank volume is far from every other.
    places = sums[:, :6] / np.maximum(sums[:, 6:7], 1e-3) + (sums[:, 6:7] < 1e-3)
    candidates = places[:: len(places) // MAX_CANDIDATES + 1]
    distances = (np.linalg.norm(places - place, axis=1) for place in candidates)
    # The logarithm finds a place where the head rests. The plain sum would take one between two
    # such places, where the head is on its way and the volume is torn.
    return MotionScreen(sums[:, 7], min(distances, key=lambda to: np.log(to + SAME_PLACE).sum()))


def motion_weights(reference: Image, size: float) -> Array:
    """Rows for the six motion parameters, in object diameters; the gain; and the mean."""
    sigmas = SMOOTHING * size / reference.zooms
    data = np.ascontiguousarray(reference.data.T, np.float32)
    smooth, steps = blur(data, sigmas[::-1]), (reference.zooms[::-1] / size).astype(np.float32)
    lines = [
        (np.arange(n, dtype="f4") - n / 2) * step for n, step in zip(data.shape, steps, strict=True)
    ]
    place = np.meshgrid(*lines, indexing="ij", sparse=True)
    shifts = [slope(smooth, axis) / steps[axis] for axis in range(3)]
    rotations = [
        2 * (shifts[a - 1] * place[a - 2] - shifts[a - 2] * place[a - 1]) for a in range(3)
    ]
    # A change of contrast, as before the steady state, is not to be taken for motion.
    contrast = blur(np.square(data / (data.max() + 1e-20)), sigmas[::-1])
    contrast -= smooth * (np.vdot(contrast, smooth) / (np.vdot(smooth, smooth) + 1e-20))
    design = np.array([*rotations, *shifts, smooth, contrast]).reshape(8, -1)
    design /= (norms := np.linalg.norm(design, axis=1, keepdims=True) + np.float32(1e-20))
    rows = np.linalg.inv(design @ design.T + 1e-5 * np.eye(8, dtype="f4"))[:7] @ design / norms[:7]
    rows = [blur(row.reshape(data.shape), sigmas[::-1]).ravel() for row in rows]
    return np.array([*rows, np.full(data.size, 1 / data.size, np.float32)])
