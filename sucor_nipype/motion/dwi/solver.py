"""One Gauss-Newton step for all volumes together."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...core.solvers import conjugate_gradients
from ...core.space.types import Array
from .equations import Equations
from .prior import Prior, by_parameter


def solve(systems: Sequence[Equations], maps: Array, prior: Prior, gradient: Array) -> Array:
    """The (volumes, 17) step, given the prior's ``gradient``.

    The preconditioner has each parameter's own equations within each block.
    """
    inverses = []
    for number, block in enumerate(prior.blocks):
        hessians = prior.precisions(number)
        for system in (system for system in systems if system.volumes[0] in block):
            its_maps, places = maps[system.volumes], np.searchsorted(block, system.volumes)
            gradient[system.volumes] += np.einsum("vak,va->vk", its_maps, system.gradient)
            for coupling, spatial in zip(system.couplings, system.spatials, strict=True):
                products = its_maps.transpose(2, 0, 1) @ spatial @ its_maps.transpose(2, 1, 0)
                hessians[:, places[:, None], places] += coupling * products
        inverses.append(np.linalg.inv(hessians))

    def precondition(residual: Array) -> Array:
        scaled = np.empty_like(residual)
        for block, inverse in zip(prior.blocks, inverses, strict=True):
            scaled[block] = by_parameter(inverse, residual[block])
        return scaled

    def hessian_product(step: Array) -> Array:
        shapes = (maps @ step[..., None])[..., 0]
        by_shape = np.zeros_like(shapes)
        for system in systems:
            terms = system.couplings @ shapes[system.volumes] @ system.spatials
            by_shape[system.volumes] = terms.sum(axis=0)
        return np.asarray(prior.multiply(step) + (by_shape[:, None] @ maps)[:, 0])

    return conjugate_gradients(hessian_product, precondition, -gradient, 150, 1e-3)
