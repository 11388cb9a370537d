"""What a field is expected to be like: harmonic inside tissue, and not folded."""

from __future__ import annotations

import numpy as np

from ...core.space.separable import blur
from ...core.space.stencil import Stencil
from ...core.space.types import Array
from ...core.tissue.statistics import robust_scale, sample
from . import tuning
from .forward import Corrected
from .level import Faces, Level


class SmoothnessPrior:
    """The penalty ``b |c|² + |∇c|²`` on the weighted Laplacian ``c`` of the displacement.

    A field's sources lie where tissue meets air, and away from them its Laplacian is 0. So the
    weight is high deep in tissue, and low at its edge and wherever a source has shown itself.
    """

    def __init__(self, level: Level) -> None:
        self.level, unit = level, level.size / tuning.UNITS_PER_OBJECT
        self.steps, self.units_per_hz = level.spacing / unit, level.problem.mm_per_hz / unit
        stiffness = tuning.STIFFNESS / level.stage.softness
        self.scale = float(stiffness * np.prod(self.steps) * self.units_per_hz**2)
        self.tension = level.stage.tension * self.scale
        self.modes, frees, closeds, curvatures, slopes = [], [], [], [], []
        for nodes, step in zip(level.nodes, self.steps, strict=True):
            difference = np.diff(np.eye(len(nodes)), axis=0) / step
            closed = difference.T @ difference
            free = closed.copy()
            free[[0, -1]] = 0  # a slope may run through the edge of the box
            modes = np.linalg.eigh(free.T @ free + 1e-6 * closed)[1].T
            closeds.append(closed + tuning.BENDING_SHARE / 3 * np.eye(len(nodes)))
            frees.append(free)
            self.modes.append(modes.astype(np.float32))
            curvatures.append(np.linalg.norm(free @ modes.T, axis=0).astype(np.float32))
            slopes.append(np.square(difference @ modes.T).sum(axis=0).astype(np.float32))
        self.laplacian, self.inner = Stencil(frees), Stencil(closeds)
        k2, s2 = (x[:, None, None] + y[:, None] + z for x, y, z in (curvatures, slopes))
        self.spectrum = k2 * k2 * (tuning.BENDING_SHARE + s2)
        self.membrane_spectrum = np.float32(tuning.MEMBRANE_SHARE * self.scale + self.tension) * s2

    def reweigh(self, field: Array, tissue_share: Array) -> None:
        """Set the weights for the next step from the field so far."""
        curvature = self.laplacian(field) * np.float32(self.units_per_hz)
        inside = sample(curvature, 20_000)[sample(tissue_share, 20_000) > 0.5]
        usual = max(robust_scale(inside), tuning.MIN_CURVATURE)
        excess = (
            blur(np.square(curvature), [tuning.TAIL_BLUR] * 3) / (tuning.TAIL_ONSET * usual) ** 2
        )
        depth = np.clip(2 * blur(tissue_share, 1 / self.steps) - 1, 0, 1)
        softness = np.exp(np.float32(np.log(tuning.AIR_SHARE)) * (1 - depth))
        self.weight: Array = (
            self.scale * softness / (1 + excess * (1 - (1 - tuning.DEEP_TAIL) * depth))
        )
        for axis, count in enumerate(field.shape):
            self.weight[(*[slice(None)] * axis, [*{0, count - 1}])] *= tuning.EDGE_SHARE
        self.root_weight = np.sqrt(self.weight)

    def gradient(self, field: Array) -> Array:
        weighted = self.laplacian(field)
        weighted *= self.root_weight
        inner = self.inner(weighted)
        inner *= self.root_weight
        total = self.laplacian(inner, transposed=True)
        if self.tension:
            total += self.tension * (self.inner(field) - np.float32(tuning.BENDING_SHARE) * field)
        return total


class FoldPenalty:
    """Cubic in the Jacobian's shortfall, at the few voxels of a scan that are close to folding."""

    def __init__(self, side: Corrected) -> None:
        self.axis, rate = side.scan.axis, np.float32(side.scan.voxels_per_hz)
        flat = np.flatnonzero(side.jacobian < tuning.FOLD_ONSET)
        voxels = np.unravel_index(flat, side.jacobian.shape)
        self.lower = np.asarray(np.ravel_multi_index(voxels, side.at_faces.shape))
        self.upper = self.lower + int(np.prod(side.at_faces.shape[self.axis + 1 :]))
        shortfall = tuning.FOLD_ONSET - side.jacobian[voxels]
        self.stiffness = tuning.FOLD_STIFFNESS * shortfall * rate**2
        self.gradient = -tuning.FOLD_STIFFNESS * shortfall**2 / 2 * rate

    def jacobian_product(self, faces: Faces) -> Array:
        """The gradient's change for a change of the field."""
        values = faces[self.axis]
        return self.stiffness * (values.take(self.upper) - values.take(self.lower))

    def add_transpose(self, values: Array, gradients: Faces) -> None:
        flat = gradients[self.axis].reshape(-1)
        flat[self.upper] += values
        flat[self.lower] -= values
