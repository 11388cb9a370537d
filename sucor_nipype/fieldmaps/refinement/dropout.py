"""The field where both scans have lost their signal.

The data say nothing there, and a local prior lets the field level off or turn over. But the tissue
goes on, so the sources lie further out, and the field of the tissue that is seen tells where.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...core.space.columns import steepness
from ...core.space.dipole import Dipoles
from ...core.space.separable import blur, interpolation_matrix, transform
from ...core.space.types import Array
from ...core.tissue.statistics import ramp
from . import tuning
from .forward import ScanModel
from .gain import receive_field
from .gauss_newton import Fit
from .level import Level


def extrapolate_into_dropout(fit: Fit) -> Fit:
    """Move to the outer sources' field where it is dark, as far as that field could darken it.

    Parameters
    ----------
    fit
        On any level.

    Returns
    -------
    Fit
        With its field changed only in the dropout.

    References
    ----------
    Liu T, et al. (2011). A novel background field removal method for MRI using projection onto
    dipole fields. NMR Biomed 24, 1129-1136.
    """
    level, fading = fit.level, ramp(np.array(fit.attenuation), *tuning.FADING_ATTENUATION)
    if not fading:
        return fit  # the change below would be 0
    seen = visibility(fit)
    # Thin structures, such as the walls of the nose, lie among the sources.
    solid = seen * ramp(blur(seen, tuning.SOLID_SIGMA * level.size / level.spacing), *tuning.SOLID)
    shares = solid / (solid.sum() + 1e-6)
    field = fit.field - np.vdot(shares, fit.field)
    outer = outer_field(level, field, solid)

    slope = steepness(outer, level.spacing)
    lost = (
        fading * (1 - seen) * ramp(slope / (np.vdot(shares, slope) + 1e-6), *tuning.DROPOUT_SLOPE)
    )
    most = tuning.MAX_CHANGE * np.vdot(shares, np.abs(field)) + 1e-6
    return replace(fit, field=fit.field + lost * most * np.tanh((outer - field) / most))


def visibility(fit: Fit) -> Array:
    """At each node, 1 where the corrected scans show tissue at its usual brightness."""
    level, faces = fit.level, fit.level.on_faces(fit.field)
    first, second = (
        ScanModel(level.scans[n], level, fit.motions[n], fit.field).correct(faces).voxels
        for n in level.problem.pairs[0]
    )
    return ramp(level.mean_at_nodes((first + second) / 2 / receive_field(level)), *tuning.VISIBLE)


def outer_field(level: Level, field: Array, solid: Array) -> Array:
    """The field of those sources, well outside the solid tissue, that best explain it there."""
    step, margin = level.size / tuning.SOURCES_ACROSS, tuning.SOURCE_MARGIN * level.size
    lines = [np.arange(nodes[0] - margin, nodes[-1] + margin, step) for nodes in level.nodes]
    means = []  # unlike a level's, they fall to 0 past the outer nodes
    for line, nodes, spacing in zip(lines, level.nodes, level.spacing, strict=True):
        width = max(step, spacing)
        basis = np.maximum(1 - np.abs(line[:, None] - nodes) / width, 0)
        means.append((basis * spacing / width).astype(np.float32))
    tissue = transform(means, solid)
    near = blur(tissue, [tuning.DROPOUT_SIGMA * tuning.SOURCES_ACROSS] * 3)
    allowed = np.maximum(1 - near / tuning.SOURCE_FREE, 0)
    dipoles = Dipoles(tissue.shape, level.problem.magnet, tuning.SOURCE_WIDTH)
    fitted = explained(transform(level.at(lines), field), np.square(tissue), allowed, dipoles)
    return transform([*map(interpolation_matrix, level.nodes, lines)], fitted)


def explained(field: Array, weight: Array, allowed: Array, dipoles: Dipoles) -> Array:
    """Weighted least squares by conjugate gradients. Stopping early keeps the sources small."""
    fitted, direction, previous = np.zeros_like(field), np.zeros_like(field), np.inf
    for _ in range(tuning.SOURCE_ITERATIONS):
        gradient = allowed * dipoles(weight * (field - fitted))
        energy = float(np.vdot(gradient, gradient)) + 1e-20
        direction = gradient + energy / previous * direction
        product = dipoles(allowed * direction)
        fitted += energy / (float(np.vdot(product, weight * product)) + 1e-20) * product
        previous = energy
    return fitted
