"""What is known before the images: heads mostly keep still, and eddy currents follow the gradient.

These settle what all volumes share, which no prediction can show.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...core.registration.contrast import Offset
from ...core.space.polynomials import POWERS
from ...core.space.types import Array
from . import tuning
from .equations import EDDY, RIGID
from .offsets import ContrastOffsets
from .table import GradientTable

# The standard deviation of a parameter that is to stay 0.
PINNED = 1e-6
DEGREES = np.sum(POWERS, axis=1)


class MotionPrior:
    """The head's steps from volume to volume follow Student's t, whose scale follows the fit.

    The head does not move in the ``reference`` volume.
    """

    def __init__(self, table: GradientTable, reference: int) -> None:
        count = len(table.bvals)
        self.in_run = np.diff(table.runs) == 0
        self.anchor = np.where(np.arange(count) == reference, PINNED, tuning.MAX_DRIFT) ** -2.0
        self.step_precisions = np.zeros(count - 1)

    def update(self, motion: Array, uncertainty: float, jerks: Array) -> None:
        """Set the scales for a (volumes, 6) motion, which may still be off by ``uncertainty``.

        ``jerks`` is a further variance for each step.
        """
        squares = np.square(np.diff(motion, axis=0)).mean(axis=1) + uncertainty**2
        usual = np.median(squares[self.in_run]) if self.in_run.any() else 0
        usual += tuning.MIN_STEP**2
        weighted = tuning.STEP_FREEDOM * usual + 6 * (squares + jerks)
        self.step_precisions = self.in_run * (tuning.STEP_FREEDOM + 6) / weighted

    def multiply(self, motion: Array) -> Array:
        pulls = np.diff(motion, axis=0) * self.step_precisions[:, None]
        return np.asarray(self.anchor[:, None] * motion - np.diff(pulls, 1, 0, 0, 0))

    def precision(self, block: Array) -> Array:
        """The part of the precision that some volumes have among themselves."""
        before, after = np.r_[0, self.step_precisions][block], np.r_[self.step_precisions, 0][block]
        links = np.diag(after[:-1] * (np.diff(block) == 1), 1)
        return np.asarray(np.diag(before + after + self.anchor[block]) - links - links.T)


class EddyPrior:
    """The eddy-current field of one block's volumes is a sum of three parts.

    One is linear in the gradient, with some memory of the volume before. One is shared by all
    directions, as concomitant fields are; only the b=0 and opposite polarities can show it. The
    last is each volume's own. The variance of each is its mean square so far, so it stays only if
    it is needed.
    """

    def __init__(self, table: GradientTable, block: Array) -> None:
        amplitudes = np.sqrt(table.bvals / (table.bvals.max() or 1)) * table.directed
        drive = table.directions * amplitudes[:, None]
        before = np.r_[0 * drive[:1], drive[:-1] * (np.diff(table.runs) == 0)[:, None]]
        before *= tuning.EDDY_MEMORY * table.directed[:, None]
        linear = np.c_[drive, before][block]
        shared = np.c_[table.directed, np.square(amplitudes)][block]
        same_run = table.runs[block, None] == table.runs[block]
        self.parts = np.array(
            [linear @ linear.T * same_run, shared @ shared.T, np.diag(amplitudes[block] ** 2)]
        )
        self.variances = np.ones((len(tuning.EDDY), len(self.parts)))
        self.inverses = np.zeros((len(tuning.EDDY), len(block), len(block)))

    def update(self, eddy: Array, uncertainty: float) -> Array:
        """The (10, n, n) precisions, for the block's (n, 10) terms so far."""
        sizes = np.einsum("pvv->p", self.parts) + 1e-9
        for degree, largest in enumerate(tuning.EDDY):
            shares = self.parts @ self.inverses[degree] @ eddy[:, degree == DEGREES]
            found = np.square(shares).sum(axis=1).mean(axis=1) * self.variances[degree] ** 2 / sizes
            doubt = np.square(np.multiply(tuning.EDDY_DOUBT, uncertainty))
            self.variances[degree] = np.minimum(found + doubt, largest**2)
        # A shift along PE may be the head's, so the shears say how linear the scanner is.
        shown = self.variances[1, 2] * np.square(np.divide(tuning.EDDY, tuning.EDDY[1]))
        self.variances[:, 2] = np.maximum(shown, tuning.EDDY_RESIDUAL**2 * self.variances[:, 0])
        pinned = PINNED**2 * np.eye(len(eddy))
        self.inverses = np.linalg.inv(np.tensordot(self.variances, self.parts, 1) + pinned)
        return np.asarray(self.inverses[DEGREES])


class Prior:
    """A Gaussian over the (volumes, 17) parameters of `equations`, with the measured ``offsets`` as
    further terms.

    Only the first ``degrees_of_freedom`` of a volume's motion, its eddy-current field's constant
    and linear terms, and its quadratic ones, are free.
    """

    def __init__(
        self,
        table: GradientTable,
        reference: int,
        offsets: ContrastOffsets,
        degrees_of_freedom: int,
    ) -> None:
        labels = table.blocks()
        self.blocks = [np.flatnonzero(labels == label) for label in np.unique(labels)]
        self.motion = MotionPrior(table, reference)
        self.offsets, self.offset_precisions = (
            offsets,
            np.zeros((*offsets.maps.shape[:2], offsets.maps.shape[1])),
        )
        self.eddy = [EddyPrior(table, block) for block in self.blocks]
        self.eddy_precisions: list[Array] = []
        ranks = np.r_[range(6), 6 + np.argsort(np.argsort(DEGREES, kind="stable"))]
        self.free = np.r_[ranks < degrees_of_freedom, True]
        self.ridge = np.r_[~self.free[:-1] / PINNED**4, tuning.GAIN**-2]

    def update(self, parameters: Array, uncertainty: float, offsets: Sequence[Offset]) -> Array:
        """Set the scales, and give the gradient. ``offsets`` is empty until they are measured."""
        self.eddy_precisions = [
            prior.update(parameters[block, EDDY], uncertainty)
            for prior, block in zip(self.eddy, self.blocks, strict=True)
        ]
        jerks, pulls = np.zeros(len(parameters) - 1), np.zeros_like(parameters)
        for number, (offset, precision, _) in enumerate(offsets):
            # The steps' scales follow the fit, and would shrink a jerk that only the offset shows.
            excess = max(offset @ precision @ offset - len(offset) * tuning.JERK_Z**2, 0)
            crossings = np.diff(self.offsets.differences[number] > 0)
            jerks += excess / (np.trace(precision) + 1e-12) * crossings
            pulls += np.tensordot(offset @ precision, self.offsets.maps[number], 1)
            self.offset_precisions[number] = precision
        self.motion.update(parameters[:, RIGID], uncertainty, jerks)
        return self.without_offsets(parameters) - pulls

    def multiply(self, step: Array) -> Array:
        maps = self.offsets.maps
        pulls = (self.offset_precisions @ np.tensordot(maps, step, 2)[..., None])[..., 0]
        return self.without_offsets(step) + np.tensordot(pulls, maps, 2)

    def without_offsets(self, parameters: Array) -> Array:
        product = parameters * self.ridge
        product[:, RIGID] += self.motion.multiply(parameters[:, RIGID])
        for block, precisions in zip(self.blocks, self.eddy_precisions, strict=True):
            product[block, EDDY] += by_parameter(precisions, parameters[block, EDDY])
        return np.asarray(product)

    def precisions(self, number: int) -> Array:
        """The (17, n, n) part of the precision that lies within one block."""
        block = self.blocks[number]
        precisions = self.ridge[:, None, None] * np.eye(len(block))
        precisions[RIGID] += self.motion.precision(block)
        precisions[EDDY] += self.eddy_precisions[number]
        for maps, precision in zip(self.offsets.maps, self.offset_precisions, strict=True):
            rows = maps[:, block].transpose(2, 1, 0)
            precisions += rows @ precision @ rows.swapaxes(1, 2)
        return np.asarray(precisions)


def by_parameter(matrices: Array, columns: Array) -> Array:
    """Each column, times a matrix of its own."""
    return np.asarray((matrices @ columns.T[..., None])[..., 0].T)
