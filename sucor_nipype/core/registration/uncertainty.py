"""How uncertain a registration is, given that neighbouring points share their errors."""

from __future__ import annotations

import numpy as np

from ..space.types import Array

# The object is cut into so many cells along each axis, whose errors count as independent.
CELLS_A_SIDE = 5


def cluster_scatter(scores: Array, arms: Array) -> Array:
    """The covariance of a sum of scores, from how far the parts of the object disagree.

    Parameters
    ----------
    scores : (parameters, points) array
        Each point's share of the gradient.
    arms : (3, points) array
        Its position from the object's centre, in radii.

    Returns
    -------
    (parameters, parameters) array
        The middle of the cluster-robust sandwich. Since the cells are few, it is shrunk halfway to
        its diagonal.

    References
    ----------
    Liang KY, Zeger SL (1986). Longitudinal data analysis using generalized linear models.
    Biometrika 73, 13-22.
    """
    cells = np.rint(arms * CELLS_A_SIDE / 2).astype(int) % (2 * CELLS_A_SIDE)
    labels = np.ravel_multi_index(tuple(cells), (2 * CELLS_A_SIDE,) * 3)
    sums = np.array([np.bincount(labels, row) for row in scores])
    scatter = sums @ sums.T
    return np.asarray((scatter + np.diag(np.diag(scatter) + 1e-20)) / 2)
