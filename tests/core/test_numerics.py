"""The building blocks, against SciPy and against their definitions."""

import numpy as np
import pytest
from scipy import fft, ndimage
from scipy.interpolate import CubicSpline
from scipy.spatial.transform import Rotation

from sucor_nipype.core.pairs import linked_pairs
from sucor_nipype.core.parallel import each, threads
from sucor_nipype.core.space.columns import (
    CumulativeSignal,
    interp_columns,
    interpolate,
    limit_slope,
    nearest,
)
from sucor_nipype.core.space.dipole import Dipoles
from sucor_nipype.core.space.rigid import rigid_matrix, rigid_parameters
from sucor_nipype.core.space.sampling import Interpolator
from sucor_nipype.core.space.separable import along, band_blocks
from sucor_nipype.core.tissue import morphology
from sucor_nipype.fieldmaps.pepolar.optimal_transport.bending import smooth_to_discrepancy
from sucor_nipype.fieldmaps.pepolar.optimal_transport.transport import transport
from sucor_nipype.motion.dwi.prediction import predicted_at


@pytest.fixture(params=range(4))
def generator(request):
    return np.random.default_rng(request.param)


def test_columns_are_interpolated_as_numpy_does_one(generator):
    xp, fp, x = (
        np.sort(generator.random((2, 3, 9))),
        generator.random((2, 3, 9)),
        generator.normal(0.5, 0.5, (2, 3, 5)),
    )
    expected = [[np.interp(x[a, b], xp[a, b], fp[a, b]) for b in range(3)] for a in range(2)]
    assert interp_columns(x, xp, fp) == pytest.approx(np.array(expected), abs=1e-5)


@pytest.mark.parametrize("axis", range(3))
@pytest.mark.parametrize("shape", [(5, 1, 7), (70, 80, 90), (120, 90, 110)])
def test_a_banded_product_equals_the_full_one(generator, shape, axis):
    data = generator.random(shape, np.float32)
    rows, columns = np.ogrid[: generator.integers(50, 130), : shape[axis]]
    band = np.abs(rows * shape[axis] / rows.size - columns) < 3
    matrix = generator.random(band.shape, np.float32) * band
    matrix[16:32] = 0
    assert (len(band_blocks((matrix != 0).tobytes(), len(matrix))) > 1) == (shape[axis] > 7)
    expected = np.moveaxis(np.tensordot(matrix, data, (1, axis)), 0, axis)
    with threads(2):
        for stored in data, np.asfortranarray(data):
            assert np.abs(along(matrix, stored, axis) - expected).max() < 1e-5


def test_a_small_source_makes_the_textbook_field_around_any_magnet_axis(generator):
    magnet = Rotation.random(random_state=generator).apply([0, 0, 1])
    source = np.zeros((64, 64, 64), np.float32)
    source[32, 32, 32] = 1
    places = np.moveaxis(np.indices(source.shape), 0, -1) - 32
    distance = np.linalg.norm(places, axis=-1)
    shell = (distance > 7) & (distance < 11)
    cosine = places[shell] @ magnet / distance[shell]
    field = Dipoles(source.shape, magnet, 1.2)(source)[shell] * 4 * np.pi * distance[shell] ** 3
    assert field == pytest.approx(3 * cosine**2 - 1, abs=0.2)


def test_the_running_sum_is_a_periodic_spline_on_a_ramp(generator):
    column, faces = (
        generator.random(12).astype(np.float32),
        generator.uniform(-30, 30, 40).astype(np.float32),
    )
    ripple = np.r_[0, np.cumsum(column - column.mean())[:-1], 0]
    spline = CubicSpline(np.arange(13), ripple, bc_type="periodic")
    total, slope = CumulativeSignal(column[None, None], 2)(faces[None, None])
    assert total.ravel() == pytest.approx(spline(faces) + column.mean() * faces, abs=1e-4)
    assert slope.ravel() == pytest.approx(spline(faces, 1) + column.mean(), abs=1e-4)


@pytest.mark.parametrize("order", [1, 2, 3])
@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("axis", range(3))
def test_columns_are_sampled_as_by_scipy(generator, order, periodic, axis):
    image = generator.random((9, 10, 11), np.float32)
    points, size = np.indices(image.shape, np.float32), image.shape[axis]
    points[axis] = generator.uniform(-size * periodic, size - 1 + size * periodic, image.shape)
    mode = "grid-wrap" if periodic else "mirror"
    expected = ndimage.map_coordinates(image, points, order=order, mode=mode)
    found = interpolate(image, points[axis], axis, order, periodic)
    assert found == pytest.approx(expected, abs=1e-4)


def test_the_right_voxel_is_taken_where_float32_could_not_count_them(generator):
    image = np.zeros((302, 237, 237), np.uint8)
    image[-1] = generator.integers(256, size=image.shape[1:])
    assert np.array_equal(nearest(image, np.full((1, 237, 237), 301, "f4"), 0)[0], image[-1])


@pytest.mark.parametrize("count", [0, 1, 12, 5000])
def test_a_prediction_at_some_voxels_is_that_of_the_whole(generator, count):
    stack, weights = generator.random((5, 20_000)), generator.random(5)
    voxels = np.sort(generator.choice(20_000, count, replace=False))
    assert predicted_at(voxels, weights, stack) == pytest.approx((weights @ stack)[voxels])


def test_limiting_the_slope_changes_only_steep_columns(generator):
    field = generator.normal(size=(3, 4, 30)) * [[[0.01]], [[1]], [[9]]]
    limited = limit_slope(field, -0.5, 1.0)
    assert -0.5 - 1e-9 <= np.diff(limited).min() < np.diff(limited).max() <= 1 + 1e-9
    assert np.array_equal(limited[0], field[0])


@pytest.mark.parametrize("order", [1, 2, 3])
@pytest.mark.parametrize("layout", ["C", "F"])
@pytest.mark.parametrize("shape", [(7, 9, 5), (6, 2, 1)])
def test_sampling_equals_scipys(generator, order, layout, shape):
    data = np.asarray(generator.normal(size=shape), np.float32, layout)
    points = generator.uniform(-2, 10, (3, 20_000))
    inside = points.clip(0, np.subtract(shape, 1)[:, None])
    expected = ndimage.map_coordinates(data, inside, order=order, mode="mirror")
    assert Interpolator(data, order)(points) == pytest.approx(expected, abs=1e-4)


def test_transport_puts_the_field_at_the_undistorted_position():
    # A Gaussian in the field f = 20 + 2 (x - 40) moves, and its width scales with the Jacobian.
    x = np.arange(80, dtype=np.float32)
    pos, neg = (
        np.exp(-0.5 * ((x - 40 - 20 * rate) / (6 + 12 * rate)) ** 2)[None, None]
        for rate in (0.1, -0.2)
    )
    field = transport(pos, neg, 0.1, -0.2).field[0, 0]
    assert field[32:48] == pytest.approx(20 + 2 * (x[32:48] - 40), abs=0.2)


def test_the_filter_is_the_papers_and_meets_the_discrepancy(generator):
    shape, zooms = (24, 30, 20), np.array([2.0, 3.0, 2.5])
    field = (30 * np.cos(np.indices(shape).sum(axis=0) / 6) + generator.normal(size=shape)).astype(
        np.float32
    )
    smoothed = smooth_to_discrepancy(field, np.ones(shape, bool), zooms, noise=1.0)
    k2 = sum(
        (np.pi * k / (n * z)) ** 2 for k, n, z in zip(np.indices(shape), shape, zooms, strict=True)
    )
    assert smoothed.field == pytest.approx(
        fft.idctn(fft.dctn(field) / (1 + smoothed.strength * k2**2)), abs=1e-3
    )
    assert np.std(smoothed.field - field) == pytest.approx(1.5, rel=0.02)


def test_rigid_motions_match_scipy_and_invert(generator):
    parameters = generator.normal(0, 0.5, 6)
    matrix = rigid_matrix(parameters)
    assert matrix[:3, :3] == pytest.approx(Rotation.from_rotvec(parameters[:3]).as_matrix())
    assert rigid_parameters(matrix) == pytest.approx(parameters)


def test_the_fewest_pairs_link_all_scans_and_opposed_ones_come_first(generator):
    shifts = generator.permutation([[1.0, 0, 0], [-1, 0, 0], [0, 1, 0], [0, -1, 0], [0, 0, 0]])
    pairs = linked_pairs(shifts)
    assert len(pairs) == 4
    assert {index for pair in pairs for index in pair} == set(range(5))
    assert [shifts[a] @ shifts[b] for a, b in pairs[:2]] == [-1, -1]


def test_threads_keep_order_nest_and_pass_errors_on():
    with threads(3):
        assert each(lambda n: sum(each(abs, range(n))), range(6)) == [0, 0, 1, 3, 6, 10]
        with pytest.raises(ZeroDivisionError):
            each(lambda n: 1 / n, [3, 2, 1, 0])


@pytest.mark.parametrize("seed", range(12))
def test_morphology_is_scipys(seed):
    random = np.random.default_rng(seed)
    region = np.array(
        random.random(random.integers(1, 14, 3)) < random.random(), order="CF"[seed % 2]
    )
    ours, (theirs, count) = morphology.label(region), ndimage.label(region)
    assert not ours[~region].any() and ours[region].all()
    assert len({*zip(ours[region], theirs[region], strict=True)}) == len({*ours[region]}) == count
    assert np.array_equal(morphology.filled(region), ndimage.binary_fill_holes(region))
    zooms, region[0, 0, 0] = random.uniform(0.5, 2, 3), True
    expected = ndimage.distance_transform_edt(~region, zooms).clip(0, 2.5)
    assert np.allclose(morphology.distance_from(region, zooms, 2.5), expected, atol=1e-5)
