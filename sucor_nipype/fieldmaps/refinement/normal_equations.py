"""The normal equations of one Gauss-Newton step, with everything but the field eliminated."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Generic, TypeVar

import numpy as np

from ...core.space.types import Array
from .data_term import DataTerm, PairDataTerm
from .gain import GainFit
from .level import Level
from .prior import FoldPenalty

Kind = TypeVar("Kind", bound=DataTerm, covariant=True)


@dataclass(frozen=True)
class Link(Generic[Kind]):
    """A term of the data, and its residual's change with each nuisance parameter, by index."""

    term: Kind
    columns: dict[int, Array] = field(default_factory=dict, kw_only=True)

    def unexplained(self, residual: Array, with_prior: bool = False) -> Array:
        return residual


@dataclass(frozen=True)
class PairLink(Link[PairDataTerm]):
    """A ``coupled`` gain is solved for with the field. Once it is nearly right, it steps after."""

    gain: GainFit
    coupled: bool

    def unexplained(self, residual: Array, with_prior: bool = False) -> Array:
        return self.gain.unexplained(residual, with_prior) if self.coupled else residual


class NormalEquations:
    """The data's share of the equations.

    ``values`` and ``precision`` are those of a few nuisance parameters, such as the motion, which
    have a Gaussian prior about 0.
    """

    def __init__(
        self,
        level: Level,
        links: Sequence[Link[DataTerm]],
        folds: Sequence[FoldPenalty],
        values: Array,
        precision: Array,
    ) -> None:
        self.level, self.links, self.folds = level, links, folds
        normal, self.nuisance_gradient = precision.copy(), precision @ values
        self.coupling = np.zeros((len(values), np.prod([*map(len, level.nodes)])), np.float32)
        gradients = level.blank_faces()
        for link in links:
            residual = link.unexplained(link.term.residual, with_prior=True)
            link.term.add_transpose(residual, gradients)
            for index, column in link.columns.items():
                left, own = link.unexplained(column), level.blank_faces()
                self.nuisance_gradient[index] += np.vdot(column, residual)
                normal[index, [*link.columns]] += [np.vdot(left, c) for c in link.columns.values()]
                link.term.add_transpose(left, own)
                self.coupling[index] += level.to_nodes(own).ravel()
        for fold in folds:
            fold.add_transpose(fold.gradient, gradients)
        self.inverse = np.linalg.inv(normal + np.diag(1e-4 * np.diag(normal) + 1e-3))
        self.gradient = self.schur_complement(level.to_nodes(gradients), self.nuisance_gradient)

    def schur_complement(self, gradient: Array, nuisance: Array) -> Array:
        if any(link.columns for link in self.links):
            weights = (self.inverse @ nuisance).astype(np.float32)
            gradient -= np.dot(weights, self.coupling).reshape(gradient.shape)
        return gradient

    def hessian_product(self, direction: Array) -> Array:
        """The gradient's change for a change of the field."""
        faces, gradients = self.level.on_faces(direction), self.level.blank_faces()
        for link in self.links:
            link.term.add_transpose(link.unexplained(link.term.jacobian_product(faces)), gradients)
        for fold in self.folds:
            fold.add_transpose(fold.jacobian_product(faces), gradients)
        return self.schur_complement(
            self.level.to_nodes(gradients), self.coupling @ direction.ravel()
        )

    def nuisance_step(self, step: Array) -> Array:
        """The change of the nuisance parameters that goes with a change of the field."""
        return -self.inverse @ (self.nuisance_gradient + self.coupling @ step.ravel())

    def residuals_after(self, step: Array, change: Array) -> list[Array]:
        """Each link's residual after a step, by the linear model, before its gain has stepped."""
        faces, residuals = self.level.on_faces(step), []
        for link in self.links:
            residual = link.term.residual + link.term.jacobian_product(faces)
            for index, column in link.columns.items():
                residual += np.float32(change[index]) * column
            residuals.append(residual)
        return residuals
