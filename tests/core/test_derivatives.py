"""The solvers' derivatives against finite differences, and their adjoints by the dot product."""

from dataclasses import replace

import numpy as np
import pytest

from sucor_nipype.core.registration.rigid import motion_jacobian
from sucor_nipype.core.space.grid import WorkingGrid
from sucor_nipype.core.space.image import EpiImage
from sucor_nipype.core.space.rigid import rigid_matrix
from sucor_nipype.core.space.separable import blur
from sucor_nipype.core.space.types import Encoding
from sucor_nipype.fieldmaps.refinement import Problem, tuning
from sucor_nipype.fieldmaps.refinement.forward import ScanModel
from sucor_nipype.fieldmaps.refinement.gain import echo_attenuation
from sucor_nipype.fieldmaps.refinement.gauss_newton import GaussNewton
from sucor_nipype.fieldmaps.refinement.level import Level
from sucor_nipype.fieldmaps.refinement.multiresolution import first_fit
from sucor_nipype.fieldmaps.refinement.normal_equations import NormalEquations
from sucor_nipype.fieldmaps.refinement.nuisance import NuisanceParameters
from sucor_nipype.fieldmaps.refinement.prior import FoldPenalty
from tests.support import acquire, scanner, values

RANDOM = np.random.default_rng


def noise(shape, seed, sigma=0):
    data = blur(RANDOM(seed).standard_normal(shape, np.float32), [sigma] * 3)
    return data / data.std()


@pytest.fixture(scope="module", params=[1, 0], ids=["opposed", "crossed"])
def state(request):
    """A solver, its fit, its scans and its data term."""
    encodings = Encoding(1, 1, 0.05), Encoding(request.param, -1, 0.04)
    images = [acquire(scanner(), e.code, e.readout_time) for e in encodings]
    volumes = [
        EpiImage(np.float32(values(image)), image.affine, encoding)
        for image, encoding in zip(images, encodings, strict=True)
    ]
    grid = WorkingGrid(volumes)
    scans = [*map(grid.take, volumes)]
    solver = GaussNewton(Level(Problem(scans, grid, 160, scans[0].data > 200), tuning.STAGES[1]))
    fit = replace(solver.run(first_fit(solver.level, 0, 0)), motions=[np.eye(4)] * 2)
    models = solver.placed(fit, range(2))
    sides, (link,) = solver.compared(fit, models, solver.level.on_faces(fit.field))
    return solver, fit, models, sides, link


def close(found, expected, share):
    assert np.linalg.norm(found - expected) < share * np.linalg.norm(expected)


def weighted_residual(models, term, faces):
    """With the weights held, as they are within a step."""
    parts = zip(models, term.factors, strict=True)
    return sum(model.correct(faces).voxels * factor for model, factor in parts)


def test_the_residual_changes_with_the_field_as_its_jacobian_says(state):
    solver, fit, models, _, link = state
    direction, on_faces = noise(fit.field.shape, 1, 1), solver.level.on_faces
    ahead, behind = (
        weighted_residual(models, link.term, on_faces(fit.field + step * direction))
        for step in (0.5, -0.5)
    )
    close(link.term.jacobian_product(on_faces(direction)), ahead - behind, 0.01)


@pytest.mark.parametrize("parameter", range(6))
def test_the_residual_changes_with_motion_as_its_columns_say(state, parameter):
    solver, fit, models, _, link = state
    level, link = solver.level, replace(link, columns={})
    nuisance = NuisanceParameters(level, fit.motions, fit.gains, True, False)
    faces = level.on_faces(fit.field)
    count = len(nuisance.add_columns([link], faces)[0])
    index = count - 6 + parameter
    if index not in link.columns:  # a shift that a constant field can stand for is not fitted
        assert parameter >= 3
        return
    size = 0.01 if parameter < 3 else 0.7
    sides = []
    for sign in 1, -1:
        motions, _ = nuisance.stepped(fit.gains, sign * size * np.eye(count)[index])
        moved = ScanModel(level.scans[1], level, motions[1], fit.field)
        sides.append(weighted_residual([models[0], moved], link.term, faces))
    change = (sides[0] - sides[1]) / (2 * size)
    # The columns are approximate: central differences of the pair's mean, not this scan's spline.
    # Gauss-Newton converges while the true slope is under twice the assumed one.
    slope = np.vdot(change, link.columns[index]) / np.vdot(*[link.columns[index]] * 2)
    assert 2 / 3 < slope < 3 / 2
    assert np.corrcoef(change.ravel(), link.columns[index].ravel())[0, 1] > 0.85


def test_the_attenuation_has_the_slope_that_it_states():
    jacobian = np.linspace(0.1, 1.9, 40)
    change = echo_attenuation(jacobian - 1e-4, 1.3)[0] - echo_attenuation(jacobian + 1e-4, 1.3)[0]
    close(echo_attenuation(jacobian, 1.3)[1], change / 2e-4, 1e-4)


def test_the_rigid_jacobian_is_that_of_the_motion():
    arms, gradient = RANDOM(0).normal(size=(2, 3, 50))
    for step, row in zip(1e-6 * np.eye(6), motion_jacobian(arms, gradient), strict=True):
        moved = rigid_matrix(step)[:3] @ np.vstack([arms, np.ones(50)])
        close(row, ((moved - arms) * gradient).sum(axis=0) / 1e-6, 1e-4)


def test_each_transpose_is_one(state):
    solver, fit, _, sides, link = state
    level, direction = solver.level, noise(fit.field.shape, 2)
    fold = FoldPenalty(replace(sides[0], jacobian=noise(level.shape, 3)))
    fold.stiffness = np.float32(1)
    for term in link.term, fold:
        product, faces = term.jacobian_product(level.on_faces(direction)), level.blank_faces()
        weights = product + RANDOM(4).standard_normal(product.shape, np.float32) * product.std()
        term.add_transpose(weights, faces)
        close(np.vdot(level.to_nodes(faces), direction), np.vdot(product, weights), 1e-4)
    knots, voxels = noise(solver.basis.shape, 5) + 1, noise(level.shape, 6) + 1
    forward = np.vdot(solver.basis.evaluate(knots), voxels)
    close(np.vdot(knots, solver.basis.project(voxels)), forward, 1e-4)


def test_the_hessians_are_symmetric_and_positive(state):
    solver, fit, _, sides, link = state
    level, link = solver.level, replace(link, columns={})
    nuisance = NuisanceParameters(level, fit.motions, fit.gains, True, True)
    priors = nuisance.add_columns([link], level.on_faces(fit.field))
    data = NormalEquations(level, [link], [*map(FoldPenalty, sides)], *priors)
    solver.prior.reweigh(fit.field, solver.tissue_share([link]))
    a = noise(fit.field.shape, 7)
    b = a + noise(fit.field.shape, 8)
    for product in data.hessian_product, solver.prior.gradient:
        close(np.vdot(product(a), b), np.vdot(a, product(b)), 1e-3)
        assert np.vdot(product(a), a) > 0
