"""A Gaussian process that predicts each volume from the others, alike in every voxel."""

from __future__ import annotations

import numpy as np
from numpy.polynomial.legendre import legval

from ...core.space.types import Array
from . import tuning
from .table import GradientTable

# Of signals near 1. It keeps the covariance of copies invertible.
MIN_VARIANCE = 1e-6
# Predicting so many voxels in vain costs about as much as another call.
MAX_SKIPPED = 1024


def kernels(table: GradientTable) -> Array:
    """The (components, volumes, volumes) covariances of which the signal's is a mixture.

    Each is an even Legendre polynomial of the angle between two gradients, times a Gaussian of the
    ratio of their b-values. So no table needs shells. Each run also has an image of its own.
    """
    same_run = (table.runs[:, None] == table.runs).astype(float)
    if not table.weighted.any():
        return np.array([np.ones_like(same_run), same_run])
    logs, cosines = np.log(table.bvals), table.directions @ table.directions.T
    radial = [np.exp(-0.5 * np.square((logs[:, None] - logs) / width)) for width in tuning.RANGES]
    directed = np.outer(table.directed, table.directed)
    angular = [legval(cosines, [0] * n + [1]) * (directed if n else 1) for n in tuning.DEGREES]
    return np.array([np.ones_like(same_run), same_run, *(a * r for a in angular for r in radial)])


class GaussianProcess:
    """The covariance of the b=0 volumes, or of the diffusion-weighted ones.

    Its variance components and each volume's noise are those of greatest marginal likelihood.

    Parameters
    ----------
    table
        Of those volumes alone.

    References
    ----------
    Andersson JLR, Sotiropoulos SN (2015). Non-parametric representation and prediction of single-
    and multi-shell diffusion-weighted MRI data using Gaussian processes. NeuroImage 122, 166-176.

    Zhou H, Hu L, Zhou J, Lange K (2019). MM algorithms for variance components models. J Comput
    Graph Stat 28, 350-361.
    """

    def __init__(self, table: GradientTable) -> None:
        self.kernels = kernels(table)
        self.contrasts = table.contrasts()
        self.variances = np.r_[1, np.full(len(self.kernels) - 1, 0.003)]
        self.noise = np.full(len(table.bvals), 0.003)
        # A trace is a mean of other volumes, and so is no further evidence of them.
        self.mute = table.weighted & ~table.directed

    def covariance(self) -> Array:
        return np.asarray(np.tensordot(self.variances, self.kernels, 1) + np.diag(self.noise))

    def learn(self, moments: Array) -> None:
        """From the volumes' (volumes, volumes) mean products."""
        for _ in range(tuning.VARIANCE_STEPS):
            precision = np.linalg.inv(self.covariance())
            seen = precision @ moments @ precision
            found, expected = (np.tensordot(self.kernels, part, 2) for part in (seen, precision))
            self.variances *= np.sqrt(np.maximum(found, 1e-12) / np.maximum(expected, 1e-12))
            self.noise *= np.sqrt(np.diag(seen).clip(0) / np.diag(precision))
            # No volume may be so trusted that the others are fitted to it alone.
            usual = np.median(self.noise)
            self.noise = np.maximum(self.noise, np.where(self.mute, 30, 0.3) * usual) + MIN_VARIANCE

    def misfit(self, moments: Array) -> float:
        """Twice the negative log likelihood of a point, less a constant."""
        covariance = self.covariance()
        return float(np.linalg.slogdet(covariance)[1] + np.vdot(np.linalg.inv(covariance), moments))


def predictors(covariance: Array) -> Array:
    """The matrix whose rows give each volume's leave-one-out prediction."""
    precision = np.linalg.inv(covariance)
    return (np.eye(len(precision)) - precision / np.diag(precision)[:, None]).astype(np.float32)


def predicted_at(voxels: Array, weights: Array, stack: Array, rows: Array | None = None) -> Array:
    """``weights @ stack[rows][:, voxels]``, for the rising voxels of a few slices."""
    spans = np.split(voxels, np.flatnonzero(np.diff(voxels) > MAX_SKIPPED) + 1)
    chosen = slice(None) if rows is None else rows
    parts = [(weights @ stack[chosen, s[0] : s[-1] + 1])[s - s[0]] for s in spans if s.size]
    return np.concatenate([stack[0, :0], *parts])


def expected_means(bvals: Array, means: Array) -> Array:
    """A robust, smooth function of the b-value through the volumes' mean intensities."""
    logs = np.log(np.maximum(means, 0.01 * means.max() or 1))
    design = np.c_[np.vander(bvals / (bvals.max() or 1), 4), bvals == 0]
    weights = np.ones(len(bvals))
    for _ in range(4):
        fitted = design @ np.linalg.lstsq(design * weights[:, None], logs * weights, 1e-3)[0]
        weights = 1 / np.sqrt(1 + np.square(np.minimum(logs - fitted, 0) / tuning.GAIN))
    return np.exp(fitted).astype(np.float32)
