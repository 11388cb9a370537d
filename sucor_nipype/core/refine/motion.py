"""How a corrected scan changes with the head's motion, and how far a motion is believed."""

from __future__ import annotations

import numpy as np

from ..space.rigid import rigid_matrix, rigid_parameters
from ..space.types import Array
from . import tuning
from .forward import Corrected
from .level import Level


def slope(image: Array, axis: int) -> Array:
    return np.gradient(image, axis=axis) if image.shape[axis] > 1 else np.zeros_like(image)


def motion_derivatives(
    level: Level, side: Corrected, factor: Array, mean: Array, root: Array, on_faces: Array
) -> list[Array]:
    """The weighted residual's change with three turns and three shifts of one scan."""
    axis, rate = side.scan.axis, np.float32(side.scan.voxels_per_hz)
    shifts = []
    for other, zoom in enumerate(level.zooms.astype(np.float32)):
        if other == axis:
            change = np.diff(side.at_faces, axis=axis) * factor
        else:
            # The mean's gradient shares no noise with the residual, so it cannot bias the motion.
            # The field stays with the first scan's head, hence the second term.
            carried = np.diff(side.at_faces * slope(on_faces, other), axis=axis) * rate
            change = slope(mean, other) * root - carried * factor
        shifts.append(change / zoom)
    place = np.meshgrid(*(c.astype(np.float32) for c in level.centres), indexing="ij", sparse=True)
    turns = [shifts[a - 1] * place[a - 2] - shifts[a - 2] * place[a - 1] for a in range(3)]
    return turns + shifts


def moved(motion: Array, change: Array, level: Level) -> Array:
    """The motion after a step, which is cut to the reach of the linear model."""
    travel = np.linalg.norm(change[:3]) * level.size / 2 + np.linalg.norm(change[3:])
    reach = tuning.LONGEST_STEP * level.zooms.max()
    return motion @ rigid_matrix(change * min(1, reach / max(travel, 1e-12)))


def motion_precision(motion: Array, level: Level, weight: float, extra: float) -> tuple[Array, Array]:
    units = np.array([1, 1, 1, *[2 / level.size] * 3])
    parameters = rigid_parameters(motion)
    variance = np.square(parameters * units) + tuning.MOTION_FLOOR**2 + extra**2
    return parameters, np.diag(weight / (tuning.MOTION_FREE if extra else tuning.MOTION_SAMPLES) * units**2 / variance * (0.005**2/variance)**(tuning.MOTION_POWER-1))
