"""Preconditioned conjugate gradients for the normal equations."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..parallel import each
from ..separable import blur, transform
from ..tissue import sample
from ..types import Array
from .level import Level
from .linearise import Linearised, Slab
from .prior import Prior


class Preconditioner:
    """Two constant-coefficient inverses, for tissue and for air, that the cosine transform gives.

    Each is scaled locally by how stiff the true system is at a middle frequency.
    """

    def __init__(self, level: Level, data: Linearised, prior: Prior, tissue_share: Array) -> None:
        self.cosines, self.inverses = prior.cosines, [cosine.T.copy() for cosine in prior.cosines]
        probe = tuple(int(0.3 * size) for size in tissue_share.shape)
        stiffness = prior.weight * prior.weighted_spectrum[probe]
        in_tissue = tissue_share >= min(0.5, tissue_share.max())
        spectrum = np.zeros_like(stiffness)
        for axis in level.pe_axes:
            for local, symbol in data_symbols(level, data, prior, axis):
                stiffness += local * symbol[probe]
                spectrum += np.median(sample(local[in_tissue], 5000)) * symbol
        stiffness = blur(stiffness, [1, 1, 1])

        share = np.clip(2 * tissue_share, 0, 1)

        def inverse_for(kind: tuple[Array, Array, float]) -> tuple[Array, Array]:
            membership, region, data_share = kind
            weight = np.median(sample(prior.weight[region], 5000))
            total = (
                data_share * spectrum + weight * prior.weighted_spectrum + prior.membrane_spectrum
            )
            total += np.float32(1e-7) * total[probe]
            return np.sqrt(membership * np.minimum(total[probe] / stiffness, 3)), 1 / total

        kinds = (share, in_tissue, 1.0), (1 - share, ~in_tissue, 0.02)
        self.parts = each(inverse_for, [kind for kind in kinds if kind[1].any()])

    def __call__(self, residual: Array) -> Array:
        def invert(part: tuple[Array, Array]) -> Array:
            scaling, inverse = part
            spectrum = transform(self.cosines, scaling * residual)
            spectrum *= inverse
            result = transform(self.inverses, spectrum)
            result *= scaling
            return result

        first, *others = each(invert, self.parts)
        for other in others:
            first += other
        return first


def data_symbols(
    level: Level, data: Linearised, prior: Prior, axis: int
) -> list[tuple[Array, Array]]:
    """The data term's local strength and spectrum, for moving edges and for stretching tissue."""

    def strengths(slab: Slab) -> tuple[Array, Array]:
        moving, stretching = np.zeros((2, *slab.tissue.shape), np.float32)
        for term in slab.terms:
            if axis in term.slopes:
                slope = term.slopes[axis]
                moving += term.weight * np.square(np.diff(slope, axis=axis))
                stretching += term.weight * np.square(np.delete(slope, 0, axis))
        return moving, stretching

    def symbol(pair: tuple[tuple[Array, ...], Array]) -> tuple[Array, Array]:
        parts, pe_basis = pair
        bases = [
            pe_basis if index == axis else basis for index, basis in enumerate(level.at_centres)
        ]
        x, y, z = (
            np.square(b @ cosine.T).sum(axis=0)
            for b, cosine in zip(bases, prior.cosines, strict=True)
        )
        return level.mean_at_knots(np.concatenate(parts)), x[:, None, None] * y[:, None] * z

    on_faces = level.at_faces[axis][axis]
    local = zip(*each(strengths, data.slabs), strict=True)
    return each(symbol, zip(local, (on_faces, np.diff(on_faces, axis=0)), strict=True))


def conjugate_gradients(
    product: Callable[[Array], Array],
    right_side: Array,
    precondition: Callable[[Array], Array],
    steps: int,
) -> Array:
    """A fixed number of steps, so that the result is a smooth function of the data.

    SciPy's `cg` does the same, but importing it adds a tenth to the time of a whole run.
    """
    solution, residual = np.zeros_like(right_side), right_side.copy()
    direction = np.zeros_like(right_side)
    previous = 1.0
    for _ in range(steps):
        scaled = precondition(residual)
        energy = float(np.vdot(residual, scaled))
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
    return solution
