"""The penalty on the field's roughness, on the nodes."""

from __future__ import annotations

import numpy as np

from ..space.columns import cut
from ..space.separable import along, blur
from ..space.types import Array
from ..tissue.levels import robust_spread, sample
from . import tuning
from .level import Level


class Prior:
    def __init__(self, level: Level, mm_per_hz: float, exponent: float) -> None:
        unit = level.size / tuning.UNITS_PER_OBJECT
        self.steps = level.spacing / unit
        self.units_per_hz = mm_per_hz / unit
        self.scale = float(tuning.STIFFNESS * tuning.GE_STIFF**exponent * np.prod(self.steps) * self.units_per_hz**2)
        self.closed, self.open, self.modes, curvatures, slopes = [], [], [], [], []
        for nodes, step in zip(level.nodes, self.steps, strict=True):
            difference = np.diff(np.eye(len(nodes)), axis=0) / step
            closed = difference.T @ difference
            free = closed.copy()
            free[[0, -1]] = 0
            modes = np.linalg.eigh(free.T @ free + 1e-6 * closed)[1].T
            self.closed.append(closed.astype(np.float32))
            self.open.append(free.astype(np.float32))
            self.modes.append(modes.astype(np.float32))
            curvatures.append(np.linalg.norm(free @ modes.T, axis=0).astype(np.float32))
            slopes.append(np.square(difference @ modes.T).sum(axis=0).astype(np.float32))
        self.open_t = [m.T.copy() for m in self.open]
        k2 = curvatures[0][:, None, None] + curvatures[1][:, None] + curvatures[2]
        s2 = slopes[0][:, None, None] + slopes[1][:, None] + slopes[2]
        self.weighted_spectrum = k2 * k2 * (tuning.BENDING_SHARE + tuning.SIXTH * s2)
        self.membrane_spectrum = np.float32(tuning.MEMBRANE_SHARE * self.scale) * s2

    def laplacian(self, matrices, field: Array) -> Array:
        total = along(matrices[0], field, 0)
        for axis in (1, 2):
            total += along(matrices[axis], field, axis)
        return total

    def reweigh(self, field: Array, tissue_share: Array) -> None:
        """Set the weights for the next step from the field so far."""
        curvature = self.laplacian(self.open, field) * np.float32(self.units_per_hz)
        usual = max(robust_spread(sample(curvature)[sample(tissue_share) > 0.5]), tuning.LEAST_CURVATURE)
        excess = blur(np.square(curvature), [tuning.TAIL_BLUR] * 3) / np.float32((tuning.TAIL_ONSET * usual) ** 2)
        depth = np.clip(2 * blur(tissue_share, tuning.DEPTH / self.steps) - 1, 0, 1)
        stiffness = np.float32(self.scale) * np.exp(np.float32(np.log(tuning.AIR_SHARE)) * (1 - depth))
        self.weight: Array = stiffness / (1 + excess) ** tuning.TAIL_POWER
        for axis in range(3):
            for end in cut(axis, None, 1), cut(axis, -1, None):
                self.weight[end] *= tuning.EDGE_SHARE
        self.root_weight = np.sqrt(self.weight)

    def __call__(self, field: Array) -> Array:
        """The penalty's gradient, which is linear in the field."""
        weighted = self.laplacian(self.open, field) * self.root_weight
        inner = weighted * tuning.BENDING_SHARE
        if tuning.SIXTH:
            inner += tuning.SIXTH * self.laplacian(self.closed, weighted)
        inner *= self.root_weight
        gradient = self.laplacian(self.open_t, inner)
        gradient += self.laplacian(self.closed, field) * np.float32(tuning.MEMBRANE_SHARE * self.scale)
        return gradient
