"""What a scan did not measure has no weight, and what the model cannot explain is told."""

from itertools import permutations

import nibabel as nb
import numpy as np
import pytest
from scipy import ndimage

from sucor_nipype import apply, estimate
from sucor_nipype.core.tissue.missing_data import measured
from tests.support import (
    OPPOSED,
    acquire,
    flag_codes,
    ncc,
    read_json,
    real_pair,
    rms,
    scanner,
    truth_of,
    values,
    with_data,
)

MACHINE = scanner((48, 58, 40), 4.0)
_, ROW, SLICE = np.indices(MACHINE.shape)


def error_in(result, region):
    truth, brain = truth_of(MACHINE)
    return rms((values(result.fieldmap) - truth)[brain & region])


@pytest.mark.parametrize("method", ["refined", "ot"])
@pytest.mark.parametrize("readout", [0.05, 0])
@pytest.mark.parametrize("blank", [0, np.nan])
@pytest.mark.slow_after(3)
def test_blank_slices_leave_the_rest_of_the_field_alone(method, readout, blank):
    first, second = acquire(MACHINE, "j"), acquire(MACHINE, "j-", readout)
    whole, cut = (
        estimate([first, image], OPPOSED, [0.05, readout], method=method)
        for image in (second, with_data(second, np.where(SLICE < 14, blank, values(second))))
    )
    assert error_in(cut, SLICE > 15) < error_in(whole, SLICE > 15) + 0.5
    assert any("holds no measurement" in warning for warning in cut.sidecar["Warnings"])
    assert values(cut.misplaced)[SLICE < 12].sum() >= values(whole.misplaced)[SLICE < 12].sum()
    measures = [result.sidecar["Measures"] for result in (cut, whole)]
    assert measures[0]["PairNccAfter"] > measures[1]["PairNccAfter"] - 0.03


def test_an_undistorted_image_may_be_stripped_or_cut_across_its_columns():
    first, flat = acquire(MACHINE, "j"), acquire(MACHINE, "j-", 0)
    whole = estimate([first, flat], OPPOSED, [0.05, 0])
    brain = ndimage.binary_dilation(MACHINE.sample(MACHINE.head.brain) > 0.1)
    for kept in brain, SLICE - (ROW - 28) / 2 > 8:
        result = estimate([first, with_data(flat, values(flat) * kept)], OPPOSED, [0.05, 0])
        inside = ndimage.binary_erosion(kept, iterations=2)
        assert error_in(result, inside) < error_in(whole, inside) + 1.5


def test_values_at_a_ceiling_are_not_matched():
    pair = [acquire(MACHINE, code, 0.08) for code in OPPOSED]
    clipped = [with_data(image, values(image).clip(max=1000)) for image in pair]
    assert np.mean(values(clipped[0])[truth_of(MACHINE)[1]] == 1000) > 0.05
    whole, cut = (error_in(estimate(images, OPPOSED, 0.08), True) for images in (pair, clipped))
    assert cut < whole + 1.5


def test_fat_that_was_not_suppressed_does_not_pass(data):
    (pos, neg), codes, times = real_pair(data, "siemens")
    brain = values(data / "pairs/siemens/mask.nii.gz") > 0
    scalp = values(data / "pairs/siemens/T1w.nii.gz") * ~ndimage.binary_dilation(brain)
    fat = (scalp - np.percentile(scalp, 85)).clip(0)
    fat *= 1.5 * np.median(values(pos)[brain]) / np.percentile(fat[fat > 0], 90)
    images = [
        with_data(image, values(image).squeeze() + np.roll(fat, voxels, axis=1))
        for image, voxels in ((pos, -20), (neg, 20))
    ]
    assert "double_image" in flag_codes(estimate(images, codes, times).sidecar)


@pytest.mark.parametrize("order", [*permutations(("ap", "hf"))])
def test_real_scans_on_two_grids_bring_unseen_images_together(data, order):
    sidecars = {name: read_json(data / f"two_grids/{name}.json") for name in ("ap", "hf")}
    codes = {n: (s["PhaseEncodingDirection"], s["TotalReadoutTime"]) for n, s in sidecars.items()}
    images = [nb.load(data / f"two_grids/{name}.nii.gz") for name in order]
    field = estimate(images, *zip(*(codes[name] for name in order), strict=True)).fieldmap
    first, second = (
        apply(nb.load(data / f"two_grids/check_{name}.nii.gz"), field, *codes[name])
        for name in codes
    )
    to_second = np.linalg.solve(second.affine, first.affine)
    moved = ndimage.affine_transform(values(second), to_second, cval=np.nan)
    smooth = ndimage.gaussian_filter(values(first), 2)
    bulk = (smooth > 0.5 * np.percentile(smooth, 98)) & np.isfinite(moved)
    assert ncc(values(first)[bulk], moved[bulk]) >= 0.79


def test_noise_that_was_rounded_to_0_is_measured_and_a_small_hole_is_not():
    data = np.random.default_rng(0).rayleigh(25, (60, 60, 40)).round().astype(np.float32)
    data[15:45, 15:45, 10:30] += np.random.default_rng(1).normal(1000, 25, (30, 30, 20))
    assert not data.all()
    assert measured(data) is None
    for hole in np.s_[20:40:4, 20:40:4, 20], np.s_[28:31, 28:31, 18:22]:
        (holed := data.copy())[hole] = 0
        assert not measured(holed)[hole].any()
