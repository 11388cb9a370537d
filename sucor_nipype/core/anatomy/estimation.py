"""From one distorted volume and an anatomical image to a field, by the refinement's solver."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..estimation import AnatomyMatch, FieldFit, unfolded
from ..refine import Problem
from ..refine.descent import Fit
from ..refine.forward import ScanModel
from ..refine.level import Level
from ..refine.motion import moved
from ..refine.prior import FoldPenalty, Roughness
from ..refine.solver import Preconditioner, newton_step, shortened
from ..refine.system import Link, NormalEquations
from ..space.grid import WorkingGrid
from ..space.image import EpiImage, Image
from ..space.rigid import rigid_matrix
from ..space.types import Array, GriddedEpi
from ..tissue.levels import diameter, median, tissue_threshold
from ..tissue.masking import brain_mask
from . import tuning
from .air import AIR_SHAPES, expected_shapes
from .likeness import Likeness
from .portrait import Portrait
from .registration import Anatomy

LEAST_COVERED = 0.3


@dataclass(frozen=True)
class Search:
    """The field is the ``rest`` plus the expected shapes, each at its strength."""

    rest: Fit
    strengths: Array
    whole: Fit

    @property
    def placement(self) -> Array:
        """From the levels' mm to the portrait's world."""
        return self.rest.motions[0]


def fit_to_anatomy(volume: EpiImage, anatomical: Image) -> FieldFit | None:
    """None if the two hardly overlap. The field's median in the brain is taken to be 0."""
    size = diameter(volume)
    anatomy, mask = Anatomy(anatomical, size), Image(brain_mask(volume, size), volume.affine)
    # A distorted gradient echo may show no clear peak. The fit itself is the better judge.
    start = anatomy.best(volume, mask.data)[1]
    if anatomy.covered(volume, mask.data, start.motion).sum() < LEAST_COVERED * mask.data.sum():
        return None
    grid = WorkingGrid([volume])
    scan = grid.take(volume)
    # To the problem, the anatomy is a scan that no field moves.
    scans = [scan, GriddedEpi(scan.data, np.zeros(3), scan.axis)]
    problem = Problem(scans, grid, size, scan.data > tissue_threshold(scan.data))
    portrait = Portrait(anatomy.t1w.moved(start.motion), mask, size)
    shapes, covariance = expected_shapes(portrait)

    levels = [Level(problem, stage) for stage in tuning.STAGES]
    flat = Fit(levels[0], np.zeros([*map(len, levels[0].nodes)], np.float32), [grid.frame], [])
    search, fields = Search(flat, np.zeros(len(shapes)), flat), []
    for level in levels:
        voxels = grid.frame @ level.to_mm
        seen = Image(mask.data.astype(np.float32), mask.affine).on_grid(voxels, level.shape)
        likeness = Likeness(level, portrait, seen, search.placement)
        search = descend(likeness, shapes, covariance, search)
        fields.append(search.whole.on_grid(problem.whole))

    on_scan = volume.affine, volume.data.shape
    overall, local = likeness.agreement()
    support = Image(100 * local.clip(0, 1), voxels).on_grid(*on_scan)
    aligned = anatomy.t1w.moved(grid.frame @ np.linalg.solve(search.placement, start.motion))
    picture = aligned.shrunk(float(volume.zooms.min()) / 1.5).on_grid(*on_scan)
    picture = picture * aligned.covers(*on_scan)
    return FieldFit(
        field=grid.restore(unfolded(fields[-1], [scan])),
        motions=[np.eye(4)],
        pair=(0, 0),
        size=size,
        smoothing=likeness.spread,
        converged=search.whole.converged,
        rough=grid.restore(fields[0]),
        doubt=np.zeros_like(volume.data),
        anatomy=AnatomyMatch(
            picture,
            overall,
            likeness.sideways(),
            support,
            float(search.strengths[:AIR_SHAPES].mean()),
        ),
    )


def descend(likeness: Likeness, shapes: list[Image], covariance: Array, start: Search) -> Search:
    """Gauss-Newton steps for the field, the shapes' strengths and the anatomy's placement."""
    level, placement, strengths = likeness.level, start.placement, start.strengths
    scan, rest, prior = level.scans[0], start.rest.on_grid(level.nodes), Roughness(level)
    model, brain = ScanModel(scan, level, np.eye(4), rest), level.mean_at_nodes(likeness.brain)
    bases = np.array([s.on_grid(placement @ level.nodes_to_mm, rest.shape, 2) for s in shapes])
    on_faces = [level.on_faces(basis) for basis in bases]
    precision = np.eye(6 + len(shapes)) * 1e-3
    voxel = np.prod(level.zooms / likeness.portrait.mm)
    precision[6:, 6:] = np.linalg.inv(covariance) * tuning.SAMPLE_VOLUME / voxel

    def whole() -> Array:
        return rest + np.tensordot(strengths.astype(np.float32), bases, 1)

    for _ in range(level.stage.steps):
        side = model.correct(level.on_faces(whole()))
        likeness.look(placement)
        likeness.compare(side)
        columns = dict(enumerate([*likeness.motion_columns, *map(likeness.response, on_faces)]))
        del columns[3 + scan.axis]  # a shift along PE is a constant field
        links, values = [Link(likeness, columns=columns)], np.r_[np.zeros(6), strengths]
        system = NormalEquations(level, links, [FoldPenalty(side)], values, precision)
        prior.reweigh(rest, brain)
        step = newton_step(system, prior, rest, Preconditioner(level, [likeness], prior, brain))
        change = system.nuisance_step(step)
        travel = shortened(step, abs(scan.voxels_per_hz), brain)
        rest, strengths = rest + step, strengths + change[6:]

        # A scanner centres its frequency, so the constant goes back into the placement.
        constant = median(whole()[brain >= 0.5 * brain.max()])
        rest -= np.float32(constant)
        shift = np.eye(6)[3 + scan.axis] * constant * scan.voxels_per_hz * level.zooms[scan.axis]
        placement = moved(placement, change[:6], level) @ rigid_matrix(-shift)
    fit = Fit(level, rest, [placement], [], travel=travel)
    return Search(fit, strengths, replace(fit, field=whole()))
