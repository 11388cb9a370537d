"""Standard protocols: the field is right, and like pairs get like fields."""

from functools import cache

import nibabel as nb
import numpy as np
import pytest

from sucor_nipype import estimate
from sucor_nipype.fieldmaps.refinement import multiresolution
from sucor_nipype.simulation.protocols import scan_protocol, with_unequal_bias
from tests.support import values, with_data

MAX_LEFT = {"head spin": 0.22, "head gradient": 0.3}


@cache
def solved(protocol):
    case = scan_protocol(protocol, 2000)
    return case, estimate(case.images, case.directions, case.readout_times)


def require_a_right_field_and_verdict(protocol):
    case, result = solved(protocol)
    field, sidecar = values(result.fieldmap), result.sidecar
    assert case.left(field) <= MAX_LEFT[case.kind]
    assert (sidecar["Status"], sidecar["SignalConserved"]) == ("pass", "spin" in case.kind)
    true, predicted = case.misplaced_percent(field), sidecar["Measures"]["MisplacedPercent"]
    assert abs(true - predicted) <= 1 or true / 2 <= predicted <= 2 * true
    error, chance = np.abs(field - case.truth)[case.region], values(result.misplaced)[case.region]
    assert error[chance > 20].mean() > 3 * error[chance <= 20].mean()


@pytest.mark.slow
def test_the_papers_protocol():
    require_a_right_field_and_verdict("hcp_dwi")


def test_the_field_goes_on_where_both_gradient_echoes_are_dark(monkeypatch):
    case, result = solved("classic_bold")
    monkeypatch.setattr(multiresolution, "extrapolate_into_dropout", lambda fit: fit)
    levelled_off = estimate(case.images, case.directions, case.readout_times)
    ours, other = (case.left(values(r.fieldmap), hottest=0.1) for r in (result, levelled_off))
    assert ours < 0.9 * other


def noisier(image):
    real, imaginary = np.random.default_rng(0).normal(0, 20, (2, *image.shape))
    return with_data(image, np.hypot(values(image) + real, imaginary))


CHANGES = {
    "three slices fewer": lambda a, b: (a.slicer[:, :, 3:], b.slicer[:, :, 3:]),
    "the first lacks slices": lambda a, b: (a.slicer[:, :, 2:-2], b),
    "the second lacks slices": lambda a, b: (a, b.slicer[:, :, 4:]),
    "more noise": lambda a, b: (noisier(a), noisier(b)),
    "another gain": lambda a, b: (a, with_data(b, 2.7 * values(b))),
    "a shifted field of view": lambda a, b: (a.slicer[2:, :, :-3], b.slicer[:-2, :, 3:]),
}


@pytest.mark.parametrize("protocol", ["long_dwi", "classic_bold"])
@pytest.mark.slow
def test_a_small_change_to_a_pair_changes_the_field_a_little(protocol):
    require_a_right_field_and_verdict(protocol)
    case, whole = solved(protocol)
    for name, change in CHANGES.items():
        result = estimate(change(*case.images), case.directions, case.readout_times)
        corner = nb.affines.apply_affine(
            np.linalg.inv(whole.fieldmap.affine), result.fieldmap.affine[:3, 3]
        )
        box = tuple(map(slice, start := corner.round().astype(int), start + result.fieldmap.shape))
        gap = np.abs(values(result.fieldmap) - values(whole.fieldmap)[box])[case.region[box]]
        assert gap.mean() < 0.08 * case.error(0), name

    # The other order gives the field in the other head position, under a degree away.
    back = estimate(case.images[::-1], case.directions[::-1], case.readout_times)
    gap = np.abs(values(back.fieldmap) - values(whole.fieldmap))[case.region]
    assert gap.mean() < 0.12 * case.error(0)


@pytest.mark.parametrize(("protocol", "bias"), [("long_dwi", 1.6), ("classic_bold", 1)])
def test_one_polarity_may_have_been_normalised_for_the_coil(protocol, bias):
    case = with_unequal_bias(solved(protocol)[0], 2000, bias)
    result = estimate(case.images, case.directions, case.readout_times)
    assert case.left(values(result.fieldmap)) <= MAX_LEFT[case.kind]
    assert result.sidecar["Status"] == "pass"
