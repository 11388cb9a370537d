"""From one distorted volume and an anatomical image to a field, by the refinement's solver."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...core.registration.anatomical import Coregistrar
from ...core.registration.anatomical_reference import AnatomicalReference
from ...core.space.grid import WorkingGrid
from ...core.space.image import EpiImage, Image
from ...core.space.rigid import rigid_matrix
from ...core.space.types import Array, GriddedEpi
from ...core.tissue.masking import brain_mask
from ...core.tissue.statistics import diameter, median, tissue_threshold
from ..pepolar.estimation import unfolded
from ..refinement import Problem
from ..refinement.forward import ScanModel
from ..refinement.gauss_newton import Fit
from ..refinement.level import Level
from ..refinement.motion import moved
from ..refinement.normal_equations import Link, NormalEquations
from ..refinement.prior import FoldPenalty, SmoothnessPrior
from ..refinement.solver import gauss_newton_step
from ..solution import AnatomyMatch, FieldFit
from . import tuning
from .data_term import AnatomicalDataTerm
from .field_basis import AIR_SHAPES, field_basis

MIN_COVERED = 0.3


@dataclass(frozen=True)
class FieldmaplessFit:
    """The field is the ``rest`` plus the expected shapes, each at its strength."""

    rest: Fit
    strengths: Array
    whole: Fit

    @property
    def transform(self) -> Array:
        """From the levels' mm to the reference's world."""
        return self.rest.motions[0]


def fit_fieldmapless(volume: EpiImage, anatomical: Image) -> FieldFit | None:
    """Estimate the field that makes one scan match an anatomical image.

    Parameters
    ----------
    volume
        A distorted magnitude volume.
    anatomical
        A T1w, T2w or MP2RAGE of the same head, in any position.

    Returns
    -------
    FieldFit or None
        The field is in Hz on the volume's grid, with a median of 0 in the brain. None if the two
        images hardly overlap.

    References
    ----------
    Studholme C, Constable RT, Duncan JS (2000). Accurate alignment of functional EPI data to
    anatomical MRI using a physics-based distortion model. IEEE Trans Med Imaging 19, 1115-1127.
    """
    size = diameter(volume)
    anatomy, mask = Coregistrar(anatomical, size), Image(brain_mask(volume, size), volume.affine)
    # A distorted gradient echo may show no sure pose. The fit itself is the better judge.
    _, rough, exact = anatomy.best(volume, mask.data)
    start = np.linalg.inv(rough if exact is None else exact)
    if anatomy.covered(volume, mask.data, start).sum() < MIN_COVERED * mask.data.sum():
        return None
    grid = WorkingGrid([volume])
    scan = grid.take(volume)
    # To the problem, the anatomy is a scan that no field moves.
    scans = [scan, GriddedEpi(scan.data, np.zeros(3), scan.axis)]
    problem = Problem(scans, grid, size, scan.data > tissue_threshold(scan.data))
    reference = AnatomicalReference(anatomy.corrected.moved(start), mask, size)
    shapes, covariance = field_basis(reference)

    levels = [Level(problem, stage) for stage in tuning.STAGES]
    flat = Fit(levels[0], np.zeros([*map(len, levels[0].nodes)], np.float32), [grid.frame], [])
    state, fields = FieldmaplessFit(flat, np.zeros(len(shapes)), flat), []
    for level in levels:
        voxels = grid.frame @ level.to_mm
        seen = Image(mask.data.astype(np.float32), mask.affine).on_grid(voxels, level.shape)
        term = AnatomicalDataTerm(level, reference, seen, state.transform)
        state = optimise(term, shapes, covariance, state)
        fields.append(state.whole.on_grid(problem.whole))

    on_scan = volume.affine, volume.data.shape
    overall, local = term.prediction.agreement()
    support = Image(100 * local.clip(0, 1), voxels).on_grid(*on_scan)
    aligned = anatomy.t1w.moved(grid.frame @ np.linalg.solve(state.transform, start))
    picture = aligned.shrunk(float(volume.zooms.min()) / 1.5).on_grid(*on_scan)
    picture = picture * aligned.covers(*on_scan)
    return FieldFit(
        field=grid.restore(unfolded(fields[-1], [scan])),
        motions=[np.eye(4)],
        pair=(0, 0),
        size=size,
        smoothing=term.prediction.noise,
        converged=state.whole.converged,
        coarse=grid.restore(fields[0]),
        uncertainty=np.zeros_like(volume.data),
        anatomy=AnatomyMatch(
            picture,
            overall,
            term.sideways(),
            support,
            float(state.strengths[:AIR_SHAPES].mean()),
        ),
    )


def optimise(
    term: AnatomicalDataTerm, shapes: list[Image], covariance: Array, start: FieldmaplessFit
) -> FieldmaplessFit:
    """Gauss-Newton steps for the field, the shapes' strengths and the anatomy's transform."""
    level, transform, strengths = term.level, start.transform, start.strengths
    scan, rest, prior = level.scans[0], start.rest.on_grid(level.nodes), SmoothnessPrior(level)
    model, brain = (
        ScanModel(scan, level, np.eye(4), rest),
        level.mean_at_nodes(term.prediction.brain),
    )
    bases = np.array([s.on_grid(transform @ level.nodes_to_mm, rest.shape, 2) for s in shapes])
    on_faces = [level.on_faces(basis) for basis in bases]
    precision = np.eye(6 + len(shapes)) * 1e-3
    voxel = np.prod(level.zooms / term.prediction.reference.mm)
    precision[6:, 6:] = np.linalg.inv(covariance) * tuning.SAMPLE_VOLUME / voxel

    def whole() -> Array:
        return rest + np.tensordot(strengths.astype(np.float32), bases, 1)

    change, nuisance = np.zeros_like(rest), np.zeros(len(precision))
    for _ in range(level.stage.steps):
        side = model.correct(level.on_faces(whole()))
        term.compare(side, transform)
        columns = dict(enumerate([*term.motion_columns, *map(term.jacobian_product, on_faces)]))
        del columns[3 + scan.axis]  # a shift along PE is a constant field
        links, values = [Link(term, columns=columns)], np.r_[np.zeros(6), strengths]
        equations = partial(NormalEquations, level, links, [FoldPenalty(side)], values, precision)
        step = gauss_newton_step(equations, [term], prior, rest, brain)
        change = tuning.RELAXATION * step.field + tuning.MOMENTUM * change
        nuisance = tuning.RELAXATION * step.nuisance + tuning.MOMENTUM * nuisance
        rest, strengths = rest + change, strengths + nuisance[6:]

        # A scanner centres its frequency, so the constant goes back into the transform.
        constant = median(whole()[brain >= 0.5 * brain.max()])
        rest -= np.float32(constant)
        shift = np.eye(6)[3 + scan.axis] * constant * scan.voxels_per_hz * level.zooms[scan.axis]
        transform = moved(transform, nuisance[:6], level) @ rigid_matrix(-shift)
    fit = Fit(level, rest, [transform], [], step_length=step.length)
    return FieldmaplessFit(fit, strengths, replace(fit, field=whole()))
