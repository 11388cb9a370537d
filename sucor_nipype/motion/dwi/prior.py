"""What is known before the images: heads mostly keep still, and eddy currents follow the gradient.

These settle what all volumes share, which no prediction can show.
"""

from __future__ import annotations

import numpy as np

from ...core.space.polynomials import POWERS
from ...core.space.types import Array
from . import tuning
from .equations import EDDY, GAIN, PARAMETERS, RIGID
from .table import GradientTable

# The standard deviation of a parameter that is to stay 0.
PINNED = 1e-6
DEGREES = np.sum(POWERS, axis=1)


class Prior:
    """A Gaussian for each parameter over the volumes, whose scales follow the fit.

    Parameters
    ----------
    table
        Of all runs.
    reference
        The volume whose head does not move.
    """

    def __init__(self, table: GradientTable, reference: int) -> None:
        count, same_run = len(table.bvals), table.runs[:, None] == table.runs
        self.steps = np.diff(np.eye(count), axis=0)[np.diff(table.runs) == 0]
        self.crossings = np.abs(self.steps @ table.weighted)
        self.anchor = np.where(np.arange(count) == reference, PINNED, tuning.MAX_DRIFT) ** -2.0
        amplitudes = np.sqrt(table.bvals / (table.bvals.max() or 1)) * table.directed
        drive = table.directions * amplitudes[:, None]
        before = np.r_[0 * drive[:1], drive[:-1] * (np.diff(table.runs) == 0)[:, None]]
        before *= tuning.EDDY_MEMORY * (amplitudes > 0)[:, None]
        self.linear = (drive @ drive.T + before @ before.T) * same_run
        self.amplitudes = amplitudes

    def precisions(self, parameters: Array, uncertainty: float, jerk: float) -> Array:
        """(17, volumes, volumes). The ``parameters`` so far may still be off by ``uncertainty``.

        ``jerk`` is a further variance for the steps between a b=0 and a weighted volume.
        """
        count = len(parameters)
        precisions = np.empty((PARAMETERS, count, count))
        squares = np.square(self.steps @ parameters[:, RIGID]).mean(axis=1) + uncertainty**2
        usual = np.median(squares) + tuning.MIN_STEP**2 if squares.size else 0
        squares += jerk * self.crossings
        variances = (tuning.STEP_FREEDOM * usual + 6 * squares) / (tuning.STEP_FREEDOM + 6)
        precisions[RIGID] = self.steps.T / variances @ self.steps + np.diag(self.anchor)
        for degree, largest in enumerate(tuning.EDDY):
            terms = EDDY.start + np.flatnonzero(degree == DEGREES)
            found = np.square(parameters[:, terms]).sum() / (
                self.amplitudes @ self.amplitudes + 1e-9
            )
            variance = min(found / len(terms) + 16 * uncertainty**2, largest**2)
            residual = np.diag(np.square(tuning.EDDY_RESIDUAL * self.amplitudes))
            covariance = variance * (self.linear + residual) + PINNED**2 * np.eye(count)
            precisions[terms] = np.linalg.inv(covariance)
        precisions[GAIN] = np.eye(count) / tuning.GAIN**2
        return precisions
