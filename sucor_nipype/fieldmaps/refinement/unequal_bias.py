"""Scans with unequal bias fields, as when the scanner has normalised only one of them."""

from __future__ import annotations

import numpy as np

from ...core.space.separable import linear_matrix, transform
from ...core.tissue.bias import bias_field
from . import tuning
from .gain import LinearBasis
from .gauss_newton import Fit, GaussNewton


def divide_out_bias(fit: Fit) -> bool:
    """Give the problem's scans one bias field. False if they have as good as one already.

    The gain's quadratic shows whether they differ. It cannot follow a real coil all the way, so
    what is divided out also has the smooth part of the ratio that it leaves.
    """
    level, problem = fit.level, fit.level.problem
    basis, tissue = LinearBasis(level), level.scans[0].data >= problem.threshold
    quadratics = [2 * basis.evaluate(basis.polynomial(gain.bias)) for gain in fit.gains]
    largest = max(float(quadratic[tissue].std()) for quadratic in quadratics) if tissue.any() else 0
    if largest < tuning.NEGLIGIBLE_BIAS:
        return False
    problem.unequal_bias = max(problem.unequal_bias, largest)
    solver = GaussNewton(level)
    models = solver.placed(fit, range(len(fit.motions)))
    links = solver.compared(fit, models, level.on_faces(fit.field))[1]
    logs = np.zeros((len(models), *level.shape), np.float32)
    for (a, b), whole, link in zip(problem.pairs, quadratics, links, strict=True):
        term, inside = link.term, whole[tissue | link.term.tissue]
        quadratic = whole.clip(inside.min(), inside.max())
        first, second = (np.maximum(side.voxels, 0.05) for side in term.sides)
        rest = (
            np.log(first / second) - quadratic - 2 * np.float32(fit.attenuation) * term.echo_shift
        )
        weight = term.tissue * term.measured / (1 + np.square(rest / tuning.BIAS_OUTLIER))
        smooth = bias_field(rest, weight, tuning.BIAS_SIGMA * level.size / level.zooms, 0.01)
        logs[b] = logs[a] + quadratic + smooth
    for scan, log in zip(problem.scans, logs - logs.mean(axis=0), strict=True):
        growth = [linear_matrix(*sizes) for sizes in zip(log.shape, scan.data.shape, strict=True)]
        np.multiply(scan.data, np.exp(transform(growth, log)), out=scan.data)
    return True
