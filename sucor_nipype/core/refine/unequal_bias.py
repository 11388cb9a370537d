"""Scans with unequal bias fields, as when the scanner has normalised only one of them."""

from __future__ import annotations

import numpy as np

from ..space.separable import linear_matrix, transform
from ..tissue.bias import bias_field
from . import tuning
from .gauss_newton import Fit, GaussNewton


def divide_out_bias(fit: Fit) -> bool:
    """Give the problem's scans one bias field. False if they have as good as one already.

    The gain's quadratic shows whether they differ. It cannot follow a real coil all the way, so
    what is divided out also has the smooth part of the ratio that it leaves.
    """
    level, problem, solver = fit.level, fit.level.problem, GaussNewton(fit.level)
    models = solver.placed(fit, range(len(fit.motions)))
    links = solver.compared(fit, models, level.on_faces(fit.field))[1]
    logs, largest = np.zeros((len(models), *level.shape), np.float32), 0.0
    for (a, b), gain, link in zip(problem.pairs, fit.gains, links, strict=True):
        quadratic = 2 * solver.basis.evaluate(solver.basis.polynomial(gain.bias))
        tissue = link.term.tissue
        if not tissue.any():
            continue
        largest = max(largest, float(quadratic[tissue].std()))
        quadratic = quadratic.clip(quadratic[tissue].min(), quadratic[tissue].max())
        first, second = (np.maximum(side.voxels, 0.05) for side in link.term.sides)
        rest = (
            np.log(first / second)
            - quadratic
            - 2 * np.float32(gain.attenuation) * link.term.echo_shift
        )
        weight = tissue * link.term.measured / (1 + np.square(rest / tuning.BIAS_OUTLIER))
        smooth = bias_field(rest, weight, tuning.BIAS_SIGMA * level.size / level.zooms, 0.01)
        logs[b] = logs[a] + quadratic + smooth
    if largest < tuning.NEGLIGIBLE_BIAS:
        return False
    problem.unequal_bias = max(problem.unequal_bias, largest)
    for scan, log in zip(problem.scans, logs - logs.mean(axis=0), strict=True):
        growth = [linear_matrix(*sizes) for sizes in zip(log.shape, scan.data.shape, strict=True)]
        np.multiply(scan.data, np.exp(transform(growth, log)), out=scan.data)
    return True
