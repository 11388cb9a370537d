"""Rigid registration by Gauss-Newton steps, under any similarity measure."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..space.rigid import rigid_about, rigid_parameters
from ..space.types import Array
from . import tuning


@dataclass(frozen=True)
class Linearization:
    """A weighted least-squares problem in six motion parameters, then any nuisance parameters.

    ``jacobian`` is (parameters, points), and the other two have a value for each point. ``prior``
    is the precision, in the same units, with which the six are held to no motion.
    """

    jacobian: Array
    residual: Array
    weights: Array
    prior: Array | None = None


class Similarity(Protocol):
    """A similarity measure at some points of a fixed image.

    Rotations are about ``centre``, from which the points lie up to ``radius`` mm away. ``scale``
    is the images' resolution in mm, and so the range of the linear model. Each step is stretched
    by up to ``relaxation``, for a measure whose Hessian is an overestimate.
    """

    centre: Array
    radius: float
    scale: float
    relaxation: float

    def linearize(self, motion: Array, nuisance: Array | None) -> Linearization: ...


def motion_jacobian(arms: Array, gradient: Array) -> Array:
    """The (6, points) derivatives of an intensity by three rotations and three translations.

    ``arms`` are the (3, points) positions from the centre of rotation, and ``gradient`` is per mm.
    """
    rotations = [arms[a - 2] * gradient[a - 1] - arms[a - 1] * gradient[a - 2] for a in range(3)]
    return np.array([*rotations, *gradient])


def register(
    similarity: Similarity,
    start: Array,
    tolerance: float = tuning.TOLERANCE,
    max_steps: int = tuning.MAX_STEPS,
) -> Array:
    """Find the rigid motion that is best by a similarity measure.

    Parameters
    ----------
    similarity
        The two images, and how they are compared.
    start : (4, 4) array
        A first guess.
    tolerance
        A step is the last if it moves the points by less than this share of the measure's scale.
    max_steps
        The most Gauss-Newton steps.

    Returns
    -------
    (4, 4) array
        Takes world points of the fixed image, in mm, to those of the moving one.

    References
    ----------
    Baker S, Matthews I (2004). Lucas-Kanade 20 years on. Int J Comput Vis 56, 221-255.
    """
    motion, nuisance, previous, stretch = start, None, np.zeros(6), 1.0
    in_mm = np.repeat([similarity.radius, 1], 3)
    for _ in range(max_steps):
        problem = similarity.linearize(motion, nuisance)
        if problem.weights.mean() < tuning.MIN_OVERLAP:
            break
        weighted = problem.jacobian * problem.weights
        normal = (weighted @ problem.jacobian.T).astype(float)
        normal += np.diag(tuning.DAMPING * np.diag(normal) + 1e-12)
        gradient = (weighted @ problem.residual).astype(float)
        if problem.prior is not None:
            shift = motion[:3, :3] @ similarity.centre + motion[:3, 3] - similarity.centre
            normal[:6, :6] += problem.prior
            gradient[:6] += problem.prior @ np.r_[rigid_parameters(motion)[:3], shift]
        step = -np.linalg.solve(normal, gradient)
        # Steps that keep their direction are too short.
        stretch = (
            min(1.6 * stretch, similarity.relaxation) if step[:6] * in_mm @ previous > 0 else 1
        )
        previous = step[:6] * in_mm
        length = stretch * np.linalg.norm(previous.reshape(2, 3), axis=1).sum()
        step *= stretch * min(1, 2 * similarity.scale / max(length, 1e-12))
        motion = motion @ rigid_about(step[:6], similarity.centre)
        nuisance = step[6:] if nuisance is None else nuisance + step[6:]
        if length < tolerance * similarity.scale:
            break
    return motion
