"""The data's normal equations for every volume's motion, eddy-current field and gain.

Each parameter displaces the image by a quadratic along some direction. So the equations are
built for the 30 quadratics along the world's axes, and the gain, and then mapped to each volume's
17 parameters: three rotations, three translations, ten eddy-current terms and the gain.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...core.space.polynomials import POWERS, monomial_forms, quadratic_terms
from ...core.space.types import Array
from . import tuning
from .prediction import GaussianProcess, predictors

RIGID, EDDY, GAIN, PARAMETERS = slice(0, 6), slice(6, 16), 16, 17
# The Hessian's spatial factor is a mean over so many volumes; its scale is judged in so many parts.
HESSIAN_VOLUMES, BLOCKS_A_SIDE = 4, 4


def parameter_maps(directions: Array) -> Array:
    """(volumes, 31, 17), for each volume's PE direction. All are in units of the radius."""
    linear = [POWERS.index(tuple(powers)) for powers in np.eye(3, dtype=int)]
    maps = np.zeros((len(directions), 3, 10, PARAMETERS))
    for axis in range(3):
        maps[:, :, linear, axis] = np.cross(np.eye(3)[axis], np.eye(3)).T
        maps[:, axis, 0, 3 + axis] = 1
    maps[..., EDDY] = directions[:, :, None, None] * np.eye(10)
    gain = np.broadcast_to(np.eye(PARAMETERS)[GAIN], (len(directions), 1, PARAMETERS))
    return np.concatenate([maps.reshape(-1, 30, PARAMETERS), gain], axis=1)


class Basis:
    """How an image changes under each displacement: ``div(image · displacement)``.

    ``points`` are (3, n), from the object's centre and in units of its radius.
    """

    def __init__(self, points: Array) -> None:
        self.terms = quadratic_terms(*points).astype(np.float32)
        slopes = 2 * monomial_forms()[:, :3] @ np.vstack([points, self.terms[:1]])
        self.slopes = np.vstack([*slopes.swapaxes(0, 1), self.terms[:1]]).astype(np.float32)
        cells = np.clip((points + 1) / 2 * BLOCKS_A_SIDE, 0, BLOCKS_A_SIDE - 1).astype(int)
        blocks = np.ravel_multi_index(tuple(cells), (BLOCKS_A_SIDE,) * 3)
        self.blocks = (blocks[:, None] == np.arange(BLOCKS_A_SIDE**3)).astype(np.float32)

    def jacobian(self, image: Array) -> Array:
        """(31, points), for the (4, points) values and gradient of an image."""
        rows = self.slopes * image[0]
        rows[:30] += (image[1:, None] * self.terms).reshape(30, -1)
        return rows

    def moments(self, weighted: Array) -> Array:
        """The sum of `jacobian` over the points, for (4, volumes, points) images."""
        sums = weighted[0] @ self.slopes.T
        sums[:, :30] += np.hstack([*weighted[1:] @ self.terms.T])
        return sums


@dataclass(frozen=True)
class Equations:
    """For some ``volumes``. The Hessian sums the Kronecker products of the last two's items."""

    volumes: Array
    gradient: Array
    couplings: Array
    spatials: Array


def normal_equations(
    volumes: Array, samples: Array, process: GaussianProcess, basis: Basis
) -> Equations:
    """Learn the Gaussian process anew, and linearize its likelihood.

    Derivatives are taken from the prediction, which is free of the volume's own noise. Each point
    is weighted as under Student's t, since fluid and pile-up vary more than tissue.
    """
    # The noise floor, which differs between shells, would pass for a stretch.
    samples[0] -= samples[0].mean(axis=1, keepdims=True)
    values, count = samples[0], len(volumes)
    weights = np.ones(values.shape[1], np.float32)
    for _ in range(2):
        precision = np.linalg.inv(process.covariance())
        distances = (values * (precision.astype(np.float32) @ values)).mean(axis=0).clip(0)
        weights = 1 / (1 + distances / (distances.mean() + np.float32(1e-12)))
        weights /= weights.mean()
        precise = values * np.sqrt(weights, dtype=float)
        process.learn(precise @ precise.T / len(weights))
    precision = np.linalg.inv(process.covariance())
    predicted = predictors(process.covariance()) @ samples
    scores = predicted * (
        (values - predicted[0]) * weights * np.diag(precision)[:, None].astype("f4")
    )

    # The images are one that all share, and each one's own detail. These constrain different
    # motions: a round head can roll, and only its tracts will show it.
    predicted *= np.sqrt(weights)
    rows = predicted[0].astype(float)
    loadings = np.linalg.eigh(rows @ rows.T)[1][:, -1].astype(np.float32)
    shared = loadings @ predicted
    predicted -= loadings[:, None] * shared[:, None]
    slopes = np.hstack([*predicted[1:]])
    products, energy = (slopes @ slopes.T).astype(float), float(np.square(shared[1:]).sum())
    chosen = np.unique(np.linspace(0, count - 1, HESSIAN_VOLUMES).astype(int))
    common, own = (
        basis.jacobian(shared),
        np.hstack([basis.jacobian(predicted[:, n]) for n in chosen]),
    )
    couplings = precision * np.array([energy * np.outer(loadings, loadings), products])
    spatials = np.array(
        [
            common @ common.T / (energy + 1e-20),
            own @ own.T / (np.diag(products)[chosen].sum() + 1e-20),
        ],
        float,
    )
    # Neighbouring points share their errors. The scatter among blocks says how much.
    strengths = np.diag(couplings.sum(axis=0)) + 1e-20
    alike = process.contrasts[:, None] == process.contrasts
    scatter = alike @ np.square(scores[1:] @ basis.blocks).sum(axis=(0, 2)) / (alike @ strengths)
    trust = (tuning.OVERDISPERSION * np.maximum(scatter, 1)) ** -0.5
    # What displaces all volumes of a contrast alike must not be inferred from their noise.
    relative = (np.eye(count) - alike * strengths / (alike @ strengths)[:, None]) * trust
    gradient = (relative * trust).T @ basis.moments(scores)
    return Equations(volumes, gradient, relative.T @ couplings @ relative, spatials)
