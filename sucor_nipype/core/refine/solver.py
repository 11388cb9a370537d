"""Preconditioned conjugate gradients for the normal equations."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from ..space.separable import blur, transform, transposed
from ..space.types import Array
from ..tissue.levels import sample
from . import tuning
from .comparison import Comparison
from .level import Level
from .prior import Prior


class Preconditioner:
    def __init__(self, level: Level, comparisons: Sequence[Comparison], prior: Prior, tissue_share: Array) -> None:
        self.modes, self.inverses = prior.modes, transposed(prior.modes)
        probe = tuple(int(0.3 * size) for size in tissue_share.shape)
        stiffness = prior.weight * prior.weighted_spectrum[probe]
        in_tissue = tissue_share >= min(0.5, tissue_share.max())
        spectrum = np.zeros_like(stiffness)
        for comparison in comparisons:
            for axis, (lower, upper) in comparison.slopes.items():
                shapes = [m if b is None else m @ b.T for m, b in zip(prior.modes, level.at_faces[axis], strict=True)]
                for strength, order in (upper - lower, 0), (upper, 1):
                    x, y, z = (np.square(np.diff(s, order * (a == axis))).sum(axis=1) for a, s in enumerate(shapes))
                    local, symbol = level.mean_at_nodes(np.square(strength)), x[:, None, None] * y[:, None] * z
                    stiffness += local * symbol[probe]
                    spectrum += np.median(sample(local[in_tissue], 5000)) * symbol
        stiffness = blur(stiffness, [1, 1, 1])
        share = np.clip(2 * tissue_share, 0, 1)

        def inverse_for(membership: Array, region: Array, data_share: float) -> tuple[Array, Array]:
            weight = np.median(sample(prior.weight[region], 5000))
            total = data_share * spectrum + weight * prior.weighted_spectrum + prior.membrane_spectrum
            total += np.float32(1e-7) * total[probe] + np.float32(1e-20)
            return np.sqrt(membership * np.minimum(total[probe] / (stiffness + np.float32(1e-20)), 3)), 1 / total

        kinds = (share, in_tissue, 1.0), (1 - share, ~in_tissue, 0.02)
        self.parts = [inverse_for(*kind) for kind in kinds if kind[1].any()]

    def __call__(self, residual: Array) -> Array:
        def invert(part: tuple[Array, Array]) -> Array:
            scaling, inverse = part
            spectrum = transform(self.modes, scaling * residual)
            spectrum *= inverse
            result = transform(self.inverses, spectrum)
            result *= scaling
            return result

        first, *others = map(invert, self.parts)
        for other in others:
            first += other
        return first


def conjugate_gradients(
    product: Callable[[Array], Array],
    right_side: Array,
    precondition: Callable[[Array], Array],
    steps: int,
) -> Array:
    """SciPy's `cg` does the same, but importing it adds a tenth to the time of a whole run."""
    solution, residual = np.zeros_like(right_side), right_side.copy()
    direction = np.zeros_like(right_side)
    previous = 1.0
    for count in range(steps):
        scaled = precondition(residual)
        energy = float(np.vdot(residual, scaled))
        if not count:
            first = energy
        if energy < tuning.TOLERANCE**2 * first:
            break
        direction *= energy / previous
        direction += scaled
        response = product(direction)
        curvature = float(np.vdot(direction, response))
        if not (energy > 0 and curvature > 0):
            break
        response *= energy / curvature
        residual -= response
        solution += np.multiply(direction, energy / curvature, out=scaled)
        previous = energy
    if tuning.DEBUG: print(f"   cg {count} {np.sqrt(energy/first):.3f}", end="")
    return solution
