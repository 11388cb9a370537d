"""The one resampler, against SciPy's interpolation at the points that its convention names."""

import numpy as np
import pytest
from nibabel.affines import from_matvec
from scipy import ndimage

from sucor_nipype.core.space.image import EpiGrid, Image
from sucor_nipype.core.space.rigid import rigid_matrix, rigid_parameters
from sucor_nipype.core.space.types import Encoding
from sucor_nipype.transforms.resampling import Resampler
from sucor_nipype.transforms.series import OutputSpace, SeriesTransform, WithinVolumes
from tests.support import rms

SHAPE = (44, 48, 40)
AFFINE = from_matvec(np.diag([-3.0, 3, 3]), [64, -70, -58])


def smooth(random, sigma):
    values = ndimage.gaussian_filter(random.normal(size=SHAPE), sigma)
    return np.asfortranarray(values / values.std(), np.float32)


def at(image, world, order=3):
    return ndimage.map_coordinates(image, (np.linalg.inv(AFFINE) @ world)[:3], order=order)


def points_of(affine, shape):
    return affine @ np.vstack([np.indices(shape).reshape(3, -1), np.ones(np.prod(shape))])


@pytest.mark.parametrize("seed", range(8))
def test_any_pose_field_and_output_grid(seed):
    random = np.random.default_rng(seed)
    volume, hertz = smooth(random, 2), 10 * smooth(random, 5)
    encoding = Encoding(seed % 3, int(random.choice([-1, 1])), 0.05)
    pose, head_to_space = (
        rigid_matrix(random.normal(size=6) * np.repeat([0.1, 3], 3)) for _ in "ab"
    )
    eddy = random.normal(size=(4, 4)) * np.outer(*[[0.02, 0.02, 0.02, 3]] * 2)
    eddy += eddy.T
    axes = np.eye(3)[:, random.permutation(3)] * random.choice([-2.5, 2.2], 3)
    shape = (24, 26, 22)
    space = OutputSpace(from_matvec(axes, -axes @ shape / 2), shape, head_to_space)
    transform = SeriesTransform(pose[None], eddy[None])
    resampler = Resampler(EpiGrid(AFFINE, SHAPE, encoding), transform, Image(hertz, AFFINE), space)

    head = points_of(space.voxels_to_head, shape)
    moved = pose @ head
    field = at(hertz, head) + (moved * (eddy @ moved)).sum(axis=0)
    expected = at(volume, moved + np.outer([*encoding.in_world(AFFINE), 0], field)).reshape(shape)
    inner = (slice(3, -3),) * 3
    assert rms((resampler(volume, modulate=False) - expected)[inner]) < 0.02
    assert resampler.coverage().min() == 1


@pytest.mark.parametrize("slice_axis", [0, 2])
def test_each_slice_may_have_a_pose_of_its_own(slice_axis):
    random = np.random.default_rng(slice_axis)
    head, count = smooth(random, 2.5), SHAPE[slice_axis]
    nod = rigid_matrix(np.r_[0.01, 0.03, 0.01, 1, 2.5, 1])
    world = points_of(AFFINE, SHAPE)
    odd = np.indices(SHAPE)[slice_axis].ravel() % 2
    torn = np.where(odd, at(head, np.linalg.solve(nod, world)), head.ravel()).reshape(SHAPE)
    grid, inner = EpiGrid(AFFINE, SHAPE, Encoding(1, 1, 0.05)), (slice(8, -8),) * 3
    within = WithinVolumes(np.arange(count) % 2, np.outer([-1, 1], rigid_parameters(nod) / 2)[None])
    transform = SeriesTransform(
        rigid_matrix(within.parameters[:, 1]), slice_axis=slice_axis, within=within
    )
    resampler = Resampler(grid, transform, None, OutputSpace.of(grid, np.eye(4)))
    result = resampler(torn, known=0.8 * head)
    assert rms((resampler(torn) - head)[inner]) < 0.15 * rms((torn - head)[inner])
    assert rms((result - head)[inner]) < 0.15 * rms((torn - head)[inner])
