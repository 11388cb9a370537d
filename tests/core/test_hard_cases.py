"""The estimator against the known field of a simulated head. Uncorrected, the error is 17 Hz."""

import nibabel as nb
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from sucor_nipype import SucorError, estimate
from tests.scanner import STILL
from tests.support import (
    OPPOSED,
    acquire,
    error_of,
    real_pair,
    rms,
    scanner,
    small_estimate,
    small_pair,
    stack,
    truth_of,
    values,
    with_data,
)

FINE = {"shape": (48, 58, 40), "voxel": 4.0}
# The scanner, the acquisition, and the limits in Hz on the median and the RMS error.
CASES = {
    "ordinary": (FINE, {}, 0.9, 3),
    "low_snr": (FINE, {"snr": 5}, 2.2, 5),
    "severe": (FINE, {"readout": 0.12}, 0.9, 6),
    "wrap_around": ({"shape": (48, 47, 40), "voxel": 4.0, "offset": 120}, {}, 0.9, 3.5),
    "thin_slab": ({"shape": (64, 76, 5), "voxel": 3.0, "centre": (0, -18, -12)}, {}, 1.6, 2.2),
    "single_slice": ({"shape": (64, 76, 1), "voxel": 3.0, "centre": (0, -18, -12)}, {}, 1.8, 2.5),
    "odd_and_coarse": ({"shape": (33, 35, 17), "voxel": 6.0}, {}, 1.5, 6),
}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("case", CASES)
def test_the_field_is_found_and_never_folds(case, seed):
    geometry, settings, median_limit, rms_limit = CASES[case]
    machine, readout = scanner(**geometry), settings.get("readout", 0.05)
    images = [acquire(machine, code, seed=seed, **settings) for code in OPPOSED]
    result = estimate(images, OPPOSED, readout)
    error, field = error_of(machine, result.fieldmap), values(result.fieldmap)
    assert field.shape == images[0].shape
    assert np.median(np.abs(error)) < median_limit
    assert rms(error) < rms_limit
    assert np.abs(np.diff(field, axis=1)).max() * readout < 1


def test_the_field_is_tame_outside_the_head():
    machine = scanner((56, 64, 48))
    field = values(estimate([acquire(machine, code) for code in OPPOSED], OPPOSED, 0.05).fieldmap)
    truth, brain = truth_of(machine)
    assert np.abs(field).max() < 1.5 * np.abs(truth[brain]).max()


@pytest.mark.parametrize("seed", range(3))
def test_dropout_in_one_polarity_stays_local_and_shows_in_the_support(seed):
    machine = scanner(**FINE)
    centre = np.array([63, 95, 55]) + np.random.default_rng(seed).integers(-6, 6, 3)
    distance = np.linalg.norm(np.indices(machine.head.t2w.shape).T - centre, axis=-1).T
    attenuation = 0.8 * np.exp(-0.5 * (distance / 6) ** 2)
    images = [
        acquire(machine, "j", seed=seed),
        acquire(machine, "j-", seed=seed, signal=machine.head.t2w * (1 - attenuation)),
    ]
    result = estimate(images, OPPOSED, 0.05)
    (truth, brain), near = truth_of(machine), machine.sample(attenuation)
    assert np.median(np.abs(values(result.fieldmap) - truth)[brain & (near < 0.01)]) < 1
    assert rms(error_of(machine, result.fieldmap)) < 5
    assert (
        np.median(values(result.support)[brain & (near > 0.5)])
        < 50
        < np.median(values(result.support)[brain])
    )


@pytest.mark.parametrize(
    "motion", [STILL, (0, 0, 2, 2, 0, 0), (2, -1, 1.5, 2, 0, -1), (7, -4, 5, 5, 0, -4)]
)
def test_motion_is_estimated_with_the_field_and_reported(motion):
    machine = scanner(**FINE)
    result = estimate([acquire(machine, "j"), acquire(machine, "j-", motion=motion)], OPPOSED, 0.05)
    # The first voxel axis points left, which mirrors that shift and the other two turns.
    assert result.rotations[1] == pytest.approx(np.multiply(motion[:3], [1, -1, -1]), abs=0.2)
    assert result.translations[1] == pytest.approx(np.multiply(motion[3:], [-1, 1, 1]), abs=0.25)
    assert rms(error_of(machine, result.fieldmap)) < 3.3


@pytest.mark.parametrize("method", ["ot", "refined"])
def test_unequal_readout_times_split_the_shift_in_their_ratio(method):
    machine = scanner(**FINE, offset=60)
    images = [acquire(machine, "j", 0.03), acquire(machine, "j-", 0.06)]
    right, halved = (
        rms(error_of(machine, estimate(images, OPPOSED, times, method=method).fieldmap))
        for times in ([0.03, 0.06], 0.045)
    )
    assert right < 5
    assert right < 0.9 * halved


@pytest.mark.parametrize(
    "codes", [("k", "k-"), ("i-", "i"), ("j", "j-", "i", "i-"), ("i", "j", "j-")]
)
def test_any_axis_and_several_at_once(codes):
    machine = scanner((44, 46, 42))
    result = estimate([acquire(machine, code) for code in codes], codes, 0.05)
    assert np.median(np.abs(error_of(machine, result.fieldmap))) < 1.2
    assert len(result.rotations) == len(codes)


def test_a_second_axis_improves_a_noisy_estimate():
    machine, codes = scanner((44, 46, 32)), ("j", "j-", "i", "i-")
    images = [acquire(machine, code, snr=6) for code in codes]
    two, four = (
        np.median(np.abs(error_of(machine, estimate(images[:n], codes[:n], 0.05).fieldmap)))
        for n in (2, 4)
    )
    assert four < 0.9 * two


def test_volumes_are_aligned_and_averaged_less_the_outliers():
    machine = scanner()
    motions = [STILL, (1, 0, 0, 0, 2, 1), (0, 1, -1, 2, 0, 0), STILL, (0, 0, 15, 0, 0, 0)]
    series = [
        [acquire(machine, code, motion=m, snr=4, seed=n) for n, m in enumerate(motions)]
        for code in OPPOSED
    ]
    series[0][3] = with_data(series[0][3], values(series[0][3]) * (np.arange(32) % 8 < 5))
    result = estimate([stack(*volumes) for volumes in series], OPPOSED, 0.05)
    single = estimate([volumes[0] for volumes in series], OPPOSED, 0.05)
    assert [scan["VolumesLeftOut"] for scan in result.sidecar["Scans"]] == [[3, 4], [4]]
    errors = [np.median(np.abs(error_of(machine, each.fieldmap))) for each in (result, single)]
    assert errors[0] < 0.6 * errors[1]


def test_both_polarities_in_one_file_are_noticed():
    pos, neg = (acquire(scanner(**FINE), code, 0.08) for code in OPPOSED)
    result = estimate([stack(pos, neg, pos, neg), neg], OPPOSED, 0.08)
    assert result.sidecar["Scans"][0]["VolumesLeftOut"] == [1, 3]
    assert "both polarities" in result.sidecar["Warnings"][0]


def test_another_matrix_is_resampled_and_its_shift_rescaled():
    machine = scanner((48, 60, 40), 4.0)
    result = estimate(
        [acquire(machine, "j"), acquire(scanner((32, 40, 27), 6.0), "j-")], OPPOSED, 0.05
    )
    assert np.median(np.abs(error_of(machine, result.fieldmap))) < 2


def test_a_moved_and_tilted_grid_is_placed_by_its_header():
    machine, other = scanner(**FINE), scanner(**FINE, centre=(0, -13, 6))
    # To a grid that is tilted by 3 degrees, the head is tilted back.
    tilt = np.eye(4)
    tilt[:3, :3] = Rotation.from_rotvec([3, 0, 0], degrees=True).as_matrix()
    tilt[:3, 3] = other.centre - tilt[:3, :3] @ other.centre
    second = nb.Nifti1Image(
        values(acquire(other, "j-", motion=(-3, 0, 0, 0, 0, 0))), tilt @ other.affine
    )
    result = estimate([acquire(machine, "j"), second], OPPOSED, 0.05)
    assert np.median(np.abs(error_of(machine, result.fieldmap))) < 1.2
    assert np.abs(result.rotations[1]).max() < 0.25


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (nb.affines.from_matvec(np.eye(3), [0, 0, 150]), "barely overlaps"),
        (
            nb.affines.from_matvec(Rotation.from_rotvec([0, 0, 0.7]).as_matrix()),
            "far from parallel",
        ),
    ],
)
def test_grids_that_cannot_be_paired_are_both_named(change, cause):
    first, second = small_pair()
    with pytest.raises(SucorError, match=cause) as caught:
        estimate([first, nb.Nifti1Image(values(second), change @ second.affine)], OPPOSED, 0.05)
    assert str(caught.value).count("(38x46x32 voxels about") == 2


@pytest.mark.parametrize("codes", [("j-", "j-"), ("j", "j")])
def test_scans_that_are_distorted_alike_are_refused(codes):
    with pytest.raises(SucorError, match="An opposed pair is needed"):
        estimate(small_pair(), codes, 0.05)


@pytest.mark.parametrize("method", ["ot", "refined"])
def test_nans_infinities_and_a_blanked_background_give_a_finite_field_and_a_warning(method):
    images = []
    for image in small_pair():
        data = np.where(values(image) > 60, values(image), 0)
        data[0], data[5, 5, 5], data[6, 5, 5] = np.nan, np.inf, -100
        images.append(with_data(image, data))
    result = estimate(images, OPPOSED, 0.05, method=method, noise="background")
    assert np.isfinite(values(result.fieldmap)).all()
    assert np.isfinite(values(result.corrected)).all()
    assert "non-finite" in result.sidecar["Warnings"][0]
    assert result.smoothing > (1 if method == "ot" else 0)
    assert rms(error_of(scanner(), result.fieldmap)) < 7


@pytest.mark.parametrize("method", ["ot", "refined"])
def test_noisier_scans_are_smoothed_more_and_keep_a_positive_jacobian(method):
    noisy = estimate(
        [acquire(scanner(), code, snr=4) for code in OPPOSED], OPPOSED, 0.05, method=method
    )
    assert noisy.smoothing > 2 * small_estimate(method).smoothing
    assert np.abs(np.diff(values(noisy.fieldmap), axis=1)).max() * 0.05 < 1


@pytest.mark.parametrize("method", ["ot", "refined"])
@pytest.mark.parametrize("seed", range(8))
def test_tiny_and_senseless_images_give_a_finite_field_and_no_crash(method, seed):
    generator = np.random.default_rng(seed)
    shape = generator.integers([1, 4, 1], [9, 14, 9])
    images = [
        nb.Nifti1Image(generator.random(shape) ** (1 + 8 * (seed % 3)), np.eye(4)) for _ in OPPOSED
    ]
    result = estimate(images, OPPOSED, 0.05, method=method)
    assert np.isfinite(values(result.fieldmap)).all()
    assert np.isfinite(list(filter(None, result.sidecar["Measures"].values()))).all()


def test_real_scans_of_both_polarities_in_one_file_are_not_averaged(data):
    (pos, neg), codes, times = real_pair(data, "canon")
    sidecar = estimate([stack(pos, neg), neg], codes, times, method="ot").sidecar
    assert sidecar["Scans"][0]["VolumesLeftOut"] == [1]
    assert "both polarities" in sidecar["Warnings"][0]


def test_transport_refuses_two_axes_and_names_the_method_that_takes_them():
    images, codes = [acquire(scanner(), code) for code in ("j", "i-")], ("j", "i-")
    with pytest.raises(SucorError, match="'refined'"):
        estimate(images, codes, 0.05, method="ot")
    assert np.median(np.abs(error_of(scanner(), estimate(images, codes, 0.05).fieldmap))) < 1.5
