"""How a term changes with the head's motion, and how far a motion is believed."""

from __future__ import annotations

import numpy as np

from ...core.space.columns import slope
from ...core.space.rigid import rigid_matrix, rigid_parameters
from ...core.space.types import Array
from . import tuning
from .data_term import PairDataTerm
from .level import Faces, Level


def motion_derivatives(level: Level, term: PairDataTerm, index: int, field: Faces) -> list[Array]:
    """The weighted residual's derivatives by the six motion parameters of one of its scans."""
    side, factor = term.sides[index], term.factors[index]
    root = -term.root if index else term.root
    axis, rate = side.scan.axis, np.float32(side.scan.voxels_per_hz)
    shifts = []
    for other, zoom in enumerate(level.zooms.astype(np.float32)):
        if other == axis:
            change = np.diff(side.at_faces, axis=axis) * factor
        else:
            # The mean's gradient shares no noise with the residual, so it cannot bias the motion.
            # The field stays with the first scan's head, hence the second term.
            carried = np.diff(side.at_faces * slope(field[axis], other), axis=axis) * rate
            change = slope(term.mean, other) * root - carried * factor
        shifts.append(change / zoom)
    return with_rotations(level, shifts)


def with_rotations(level: Level, shifts: list[Array]) -> list[Array]:
    """Prepend the derivatives by three rotations, which follow from those by translations."""
    place = np.meshgrid(*(c.astype(np.float32) for c in level.centres), indexing="ij", sparse=True)
    rotations = [shifts[a - 1] * place[a - 2] - shifts[a - 2] * place[a - 1] for a in range(3)]
    return rotations + shifts


def motion_precision(motion: Array, size: float, coarse: bool) -> Array:
    """The prior on a motion's six parameters, for each voxel of tissue.

    Each parameter's variance is its own square, so one that the data barely ask for shrinks to 0
    within a few steps, and a clear one is hardly held back. A rotation loosens all six.
    """
    units = np.array([1, 1, 1, *[2 / size] * 3])
    floor = tuning.COARSE_MOTION if coarse else tuning.MOTION_FLOOR
    squares = np.square(rigid_parameters(motion) * units)
    squares += tuning.SHARED_MOTION * squares[:3].mean()
    variance = (squares + floor**2) * (1 + squares / tuning.CLEAR_MOTION**2)
    return np.diag(units**2 / tuning.SAMPLES / variance)


def moved(motion: Array, change: Array, level: Level) -> Array:
    """The motion after a step, which is cut to the range of the linear model."""
    step_length = np.linalg.norm(change[:3]) * level.size / 2 + np.linalg.norm(change[3:])
    limit = tuning.MAX_STEP * level.zooms.max()
    return motion @ rigid_matrix(change * min(1, limit / max(step_length, 1e-12)))
