"""A field from one scan and an anatomical image."""

import runpy
from dataclasses import replace
from functools import cache

import nibabel as nb
import numpy as np
import pytest

from sucor_nipype import SucorError, estimate
from sucor_nipype.core.space.rigid import rigid_matrix
from sucor_nipype.simulation.anatomicals import posed, scan_with_anatomy, with_harder_anatomy
from tests.support import (
    OPPOSED,
    call,
    flag_codes,
    read_json,
    reoriented,
    small_estimate,
    small_pair,
    values,
    with_data,
)

simulated = cache(scan_with_anatomy)


def estimated(case, scan=None, direction=None, anatomy=None):
    scan, anatomy = scan or case.images[0], anatomy or case.images[1]
    return estimate([scan], [direction or case.directions[0]], case.readout_times, anatomy=anatomy)


@pytest.mark.parametrize(("name", "most"), [("siemens", 0.45), ("uih", 0.7), ("philips", 0.55)])
def test_real_heads(data, name, most):
    case = data / f"anatomy/one_{name}"
    assert call("estimate", case / "epi.nii.gz", "--anatomy", case / "T1w.nii.gz", "-o", ".") == 0
    score = runpy.run_path(str(data.parent / "score.py"))["score"]
    assert score(case, values("fieldmap.nii.gz"))["left"] <= most
    record = read_json("sucor.json")
    assert (record["Status"], record["Method"], record["Anatomy"]) == (
        "pass",
        "anatomy",
        "T1w.nii.gz",
    )
    assert "from_anatomy" in [note["Code"] for note in record["Notes"]]
    assert record["Measures"]["T1wMiAfter"] is record["Measures"]["PairNccAfter"] is None


@pytest.mark.parametrize(("scan", "head"), [("uih", "siemens"), ("siemens", "philips")])
def test_another_heads_t1w_does_not_pass(data, scan, head):
    scan, head = data / f"anatomy/one_{scan}/epi.nii.gz", data / f"anatomy/one_{head}/T1w.nii.gz"
    assert call("estimate", scan, "--anatomy", head, "-o", ".") == 0
    assert "anatomy_differs" in flag_codes(read_json("sucor.json"))


@pytest.mark.parametrize("seed", [2000, 2001])
def test_a_spin_echo_with_a_t2w_and_a_gradient_echo_with_a_t1w(seed):
    case = simulated(seed)
    assert case.left_beyond_constant(values(estimated(case).fieldmap)) <= 0.5


def test_an_undistorted_scan_is_hardly_moved():
    case = simulated(2002, False)
    assert case.error(values(estimated(case).fieldmap)) * case.mm_per_hz < 0.3


def test_a_wrong_polarity_gives_the_same_image_and_is_noticed_however_it_is_stored():
    case = simulated(2000)
    right, (scan, code) = estimated(case), reoriented(case.images[0], case.directions[0], "PSR")
    reversed_code = code[0] + "-" * ("-" not in code)
    wrong = estimated(case, scan, reversed_code, reoriented(case.images[1], "j", "ASL")[0])
    field = values(reoriented(wrong.fieldmap, code, "LAS")[0])
    assert np.abs(field + values(right.fieldmap))[case.region].mean() < 0.1 * case.error(0)
    assert (flag_codes(right.sidecar), flag_codes(wrong.sidecar)) == (set(), {"labels_swapped"})


def noise_like(image):
    return with_data(image, np.random.default_rng(0).rayleigh(100, image.shape))


SPOILED = {
    "one slice": lambda scan, t1w: (scan.slicer[:, :, 20:21], t1w),
    "two slices": lambda scan, t1w: (scan.slicer[:, :, 20:22], t1w),
    "a scan of noise": lambda scan, t1w: (noise_like(scan), t1w),
    "an anatomy of noise": lambda scan, t1w: (scan, noise_like(t1w)),
    "a blank anatomy": lambda scan, t1w: (scan, with_data(t1w, np.full(t1w.shape, np.nan))),
    "half an anatomy": lambda scan, t1w: (scan, t1w.slicer[: t1w.shape[0] // 2]),
    "upside down": lambda scan, t1w: (scan, nb.Nifti1Image(values(t1w)[:, ::-1, ::-1], t1w.affine)),
}


@pytest.mark.parametrize("name", SPOILED)
@pytest.mark.slow_after(3)
def test_what_cannot_give_a_field_is_refused_or_checked(name):
    scan, anatomy = SPOILED[name](*simulated(2000).images)
    try:
        result = estimated(simulated(2000), scan, anatomy=anatomy)
    except SucorError as error:
        assert error.file == "anatomy"
    else:
        assert result.sidecar["Status"] == "check"
        assert np.isfinite(values(result.fieldmap)).all()


def test_a_pair_wins():
    result = estimate(small_pair(), OPPOSED, 0.05, anatomy=small_pair()[0])
    assert np.array_equal(values(result.fieldmap), values(small_estimate().fieldmap))
    assert "was not used, since a pair" in result.sidecar["Warnings"][0]


@pytest.mark.parametrize("seed", [2000, 2001])
def test_a_head_that_lay_far_away_with_an_arrays_bias_field_or_as_an_mp2rage(seed):
    case = with_harder_anatomy(simulated(seed), seed)
    result = estimated(case)
    assert case.left_beyond_constant(values(result.fieldmap)) <= 0.5
    assert flag_codes(result.sidecar) == set()


def test_a_slab_finds_its_place_in_a_head_that_lay_far_away():
    case = with_harder_anatomy(simulated(2000), 2002)
    slab = np.s_[:, :, case.region.shape[2] // 4 : case.region.shape[2] // 4 + 14]
    field = values(estimated(case, case.images[0].slicer[slab]).fieldmap)
    assert (
        replace(case, truth=case.truth[slab], region=case.region[slab]).left_beyond_constant(field)
        < 0.6
    )


@pytest.mark.parametrize("seed", [None, 1005])
def test_a_real_t1w_that_was_not_normalised_and_lay_40_degrees_and_100_mm_away(data, seed):
    case = data / "anatomy/one_shaded"
    t1w, pose = nb.load(case / "T1w.nii.gz"), rigid_matrix(np.r_[-0.6, 0.25, 0.25, 30, -60, 74])
    if seed:  # here a wrong place has more mutual information than the right one
        pose = posed(t1w, np.random.default_rng(seed)).affine @ np.linalg.inv(t1w.affine)
    nb.save(nb.Nifti1Image(t1w.get_fdata(dtype="f4"), pose @ t1w.affine), "T1w.nii")
    assert call("estimate", case / "epi.nii.gz", "--anatomy", "T1w.nii", "-o", ".") == 0
    score = runpy.run_path(str(data.parent / "score.py"))["score"]
    assert score(case, values("fieldmap.nii.gz"))["left"] <= 0.6
    assert not flag_codes(read_json("sucor.json")) & {"anatomy_differs", "labels_swapped"}
