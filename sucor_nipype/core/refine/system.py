"""The normal equations of one Gauss-Newton step, with motion and gain eliminated."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from itertools import chain

import numpy as np

from ..parallel import each, together
from ..types import Array
from .level import Level, Share, add_shares
from .linearise import Linearised, Slab, Term
from .prior import Prior


def difference_transposed(values: Array, axis: int) -> Array:
    """The transpose of ``numpy.diff``: from voxels to the faces between them."""
    shape = list(values.shape)
    shape[axis] += 1
    result = np.empty(shape, np.float32)
    voxels, faces = values.swapaxes(0, axis), result.swapaxes(0, axis)
    np.subtract(voxels[:-1], voxels[1:], out=faces[1:-1])
    faces[0], faces[-1] = -voxels[0], voxels[-1]
    return result


class NormalEquations:
    """``(H - Xᵀ N⁻¹ X) δ = b``: the Schur complement for the change ``δ`` of the coefficients.

    ``N`` is the small normal matrix of motion and gain, and ``X`` couples them to the field.
    """

    def __init__(self, level: Level, data: Linearised, prior: Prior, coefficients: Array) -> None:
        self.level, self.slabs, self.prior = level, data.slabs, prior
        parts = each(self.slab_products, self.slabs)
        products = np.sum([part[0] for part in parts], axis=0)

        def gather(column: int) -> Array:
            return add_shares(
                np.zeros_like(coefficients), chain(*(part[1][column] for part in parts))
            )

        gathered = each(gather, range(len(products)))
        normal, self.nuisance_gradient = products[1:, 1:], products[0, 1:]
        # The damping holds still what the data cannot see, such as motion out of a single slice.
        self.inverse = np.linalg.inv(normal + np.diag(1e-4 * np.diag(normal) + 1e-3))
        self.coupling = np.array([column.ravel() for column in gathered[1:]])
        gradient = gathered[0] + prior(coefficients)
        self.right_side = (
            self.through_nuisance(self.nuisance_gradient).reshape(gradient.shape) - gradient
        )

    def slab_products(self, slab: Slab) -> tuple[Array, list[list[Share]]]:
        """The residual and the nuisance derivatives against each other, and against the field."""
        stacks = [np.array([term.residual, *term.nuisance]) for term in slab.terms]
        weighted = [stack * term.weight for stack, term in zip(stacks, slab.terms, strict=True)]
        count = len(stacks[0])
        products = np.zeros((count, count))
        for stack, other in zip(stacks, weighted, strict=True):
            products += stack.reshape(count, -1) @ other.reshape(count, -1).T
        folding = [fold.residual for fold in slab.folds]
        reduced = [
            self.to_knots(
                slab, [stack[column] for stack in weighted], folding if column == 0 else None
            )
            for column in range(count)
        ]
        return products, reduced

    def to_knots(
        self, slab: Slab, weighted: Sequence[Array], folding: Sequence[Array] | None
    ) -> list[Share]:
        """Apply the transposed Jacobian to weighted residuals, as far as one slab can."""
        faces: dict[int, Array] = {}
        for term, values in zip(slab.terms, weighted, strict=True):
            for axis, slope in term.slopes.items():
                pull = difference_transposed(values, axis)
                pull *= slope
                faces[axis] = faces[axis] + pull if axis in faces else pull
        for fold, value in zip(slab.folds, folding or [], strict=False):
            push = np.float32(fold.rate) * fold.weight * value
            flat = faces[fold.axis].reshape(-1)
            flat[fold.upper] += push
            flat[fold.lower] -= push
        return [self.level.reduce_faces(values, axis, slab.where) for axis, values in faces.items()]

    def through_nuisance(self, values: Array) -> Array:
        return np.dot((self.inverse @ values).astype(np.float32), self.coupling)

    def data_product(self, direction: Array, slab: Slab) -> list[Share]:
        fields = {
            axis: self.level.on_faces(direction, axis, slab.where) for axis in self.level.pe_axes
        }

        def response(term: Term) -> Array:
            parts = [
                np.diff(slope * fields[axis], axis=axis) for axis, slope in term.slopes.items()
            ]
            total = sum(parts[1:], parts[0])
            total *= term.weight
            return total

        steps = [
            (fields[fold.axis].take(fold.upper) - fields[fold.axis].take(fold.lower))
            * np.float32(fold.rate)
            for fold in slab.folds
        ]
        return self.to_knots(slab, [response(term) for term in slab.terms], steps)

    def knot_product(self, direction: Array) -> Array:
        product = self.prior(direction)
        product -= self.through_nuisance(self.coupling @ direction.ravel()).reshape(direction.shape)
        return product

    def __call__(self, direction: Array) -> Array:
        by_slab = (partial(self.data_product, direction, slab) for slab in self.slabs)
        product, *shares = together(partial(self.knot_product, direction), *by_slab)
        return add_shares(product, chain(*shares))

    def nuisance_step(self, step: Array) -> Array:
        """The change of motion and gain that goes with a change of the coefficients."""
        return -self.inverse @ (self.nuisance_gradient + self.coupling @ step.ravel())
