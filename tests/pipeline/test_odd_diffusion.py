"""Diffusion series that are coarse, long, or not what their table says."""

import warnings
from dataclasses import replace
from functools import cache
from pathlib import Path

import nibabel as nb
import numpy as np
import pytest

from benchmarks.diffusion import found_in
from sucor_nipype.core.space.rigid import rigid_parameters
from sucor_nipype.interfaces import ApplySuCor
from sucor_nipype.io.slices import multiband_groups
from sucor_nipype.motion.dwi import tuning
from sucor_nipype.motion.model import read_model
from sucor_nipype.simulation.diffusion import DiffusionSession, diffusion_series, gradient_table
from sucor_nipype.simulation.kspace import with_noise
from tests.dwi import corrected, field, save_dwi, series
from tests.support import Dataset, call, flag_codes, ncc, read_json, values, with_data


def fitted(case, hertz=None, **metadata):
    """The model and the record, by the true-to-life field unless another is given."""
    nb.save(hertz or field(), "field.nii")
    path = save_dwi("dwi.nii", case, **metadata)
    outputs = ApplySuCor(in_file=path, fieldmap="field.nii", realign=True).run().outputs
    return read_model(Path(outputs.out_series_transform)), read_json(outputs.out_sidecar)


def changed(case, data=None, **more):
    return replace(
        case, series=case.series if data is None else with_data(case.series, data), **more
    )


@cache
def plain():
    case = series(dropouts=0)
    return case, values(corrected(case))


@pytest.mark.parametrize(("kind", "seed"), [("coarse", 2001), ("slab", 2002), ("high_b", 2003)])
@pytest.mark.slow_after(1)
def test_weak_evidence_moves_no_still_head(kind, seed):
    case = diffusion_series(seed, kind, still=True)
    model, _ = fitted(case, with_data(case.series, 0 * case.brain))
    assert case.error_mm(*found_in(model)).mean() < 0.3
    turns = [np.linalg.norm(rigid_parameters(motion)[:3]) for motion in model.native_to_volume]
    assert np.degrees(max(turns)) < 1


@pytest.mark.parametrize("extra", ["noise as b=0", "noise as weighted", "ADC", "ADC as b=0"])
@pytest.mark.slow_after(1)
def test_a_volume_that_was_not_acquired_guides_nothing_and_is_named(extra):
    case, expected = plain()
    data, weighted = values(case.series), case.bvals > 0
    adc = 1e6 * np.log((data[..., 0] + 1) / (data[..., weighted].mean(-1) + 1)).clip(0)
    noise = with_noise(0 * adc, 25, np.random.default_rng(0))
    volume = adc / case.bvals.max() * (data[..., 0] > 150) if "ADC" in extra else noise
    longer = changed(
        case,
        np.concatenate([data, volume[..., None]], -1),
        bvals=np.r_[case.bvals, 0 if "b=0" in extra else case.bvals.max()],
        gradients=np.r_[case.gradients, [np.eye(3)[0] * ("weighted" in extra)]],
    )
    with pytest.warns(UserWarning, match=f"volumes {len(case.bvals)} .* are unlike"):
        found = values(corrected(longer))
    assert found[..., :-1] == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize("table", ["ms/um2", "s/m2", "short vectors"])
@pytest.mark.slow_after(1)
def test_other_ways_to_state_the_table_give_the_same(table):
    case = series("shells", dropouts=0)
    lengths = np.sqrt(case.bvals / case.bvals.max())
    variants = {
        "ms/um2": [{"bvals": case.bvals / 1e3}],
        "s/m2": [{"bvals": case.bvals * 1e6}],
        "short vectors": [
            {"bvecs": case.bvecs * lengths, "bvals": bvals}
            for bvals in (case.bvals, case.bvals.max() * (case.bvals > 0))
        ],
    }
    expected = values(corrected(case))
    for stated in variants[table]:
        assert np.abs(values(corrected(case, **stated)) - expected).mean() < 0.05


def test_a_table_of_zeros_or_without_signs_is_flagged():
    case, _ = plain()
    assert "gradient_table" in flag_codes(fitted(changed(case, bvals=0 * case.bvals))[1])
    model, record = fitted(case, bvecs=np.abs(case.bvecs))
    assert "gradient_table" in flag_codes(record)
    assert case.error_mm(*found_in(model)).mean() < 0.5


@pytest.mark.parametrize("fault", ["many", "bright", "striped", "b=0", "whole volume"])
def test_outliers_are_the_slices_that_are_unlike_their_volume(fault):
    case, _ = plain()
    data, random = values(case.series).copy(), np.random.default_rng(0)
    depth, weighted = data.shape[2], case.bvals > 0
    spoilt = np.zeros((len(weighted), depth), bool)
    full = case.brain.sum(axis=(0, 1)) > 0.5 * case.brain.sum(axis=(0, 1)).max()
    if fault == "many":
        spoilt = np.tile(random.random((len(weighted), depth // 2)) < 0.33, 2) & weighted[:, None]
    elif fault == "b=0":
        spoilt[np.flatnonzero(~weighted)[1]] = np.tile(np.arange(depth // 2) > depth // 4, 2)
    elif fault != "whole volume":
        spoilt[5, depth // 2] = True
    stripes = 0.8 * np.median(data[case.brain][:, 5]) * np.cos(np.arange(len(data)))[:, None, None]
    spoilt_slices = data[:, :, spoilt.T]
    changes = {"bright": 1.4 * spoilt_slices, "striped": np.abs(spoilt_slices + stripes)}
    data[:, :, spoilt.T] = changes.get(fault, 0.3 * spoilt_slices)
    data[..., 7] *= 0.6 if fault == "whole volume" else 1
    found = fitted(changed(case, data))[0].outliers.mask
    assert found[:, full][spoilt[:, full]].sum() >= 0.95 * spoilt[:, full].sum()
    assert (found & ~spoilt)[:, full].sum() <= (2 if spoilt.any() else 0)


def test_slices_that_nothing_can_replace_are_flagged():
    case = series("twelve", dropouts=0)
    assert not flag_codes(fitted(case)[1]) & {"slices_lost"}
    data = values(case.series).copy()
    data[:, :, data.shape[2] // 2, 0] *= 0.5
    assert "slices_lost" in flag_codes(fitted(changed(case, data))[1])


def test_a_series_in_blocks_comes_out_nearly_as_well_as_a_whole_one(monkeypatch):
    case = series("shells")
    whole = case.error_mm(*found_in(fitted(case)[0])).mean()
    monkeypatch.setattr(tuning, "BLOCK_VOLUMES", 15)
    model, _ = fitted(case)
    assert np.count_nonzero(model.outliers.predictors, axis=1).max() < 17
    assert case.error_mm(*found_in(model)).mean() < whole + 0.15


@pytest.mark.slow
def test_two_polarities_show_the_eddy_field_that_all_directions_share():
    scanner, dataset = DiffusionSession(2004, 0.9, 4.0, nonlinear=1), Dataset("bids")
    table, gaps = gradient_table("twelve", scanner.random), []
    for label, direction in ("AP", "j-"), ("PA", "j"):
        case = scanner.acquire(table, direction, restless=0)
        save_dwi(dataset.root / f"sub-01/dwi/sub-01_dir-{label}_dwi.nii.gz", case)
        gaps.append(case)
    assert call("app", "bids", "out", "participant", "--nprocs", 1) == 0
    for case, path in zip(gaps, sorted(Path("out").glob("*/dwi/*_dwi.json")), strict=True):
        points = case.series.affine @ np.c_[np.argwhere(case.brain), np.ones(case.brain.sum())].T
        true = np.abs((points * (case.eddy @ points)).sum(axis=1)).mean(axis=1) * 0.05 * 4
        found = read_json(path)["SucorCorrection"]["Diffusion"]["EddyCurrentMm"]
        assert np.abs(found - true).mean() < 0.25 * true.mean()


def test_the_parts_of_a_complex_series_do_not_cancel():
    case, expected = plain()
    dataset, random = Dataset("bids"), np.random.default_rng(0)
    signal = values(case.series) * np.exp(1j * random.uniform(-3, 3, case.series.shape[2:]))
    paths = [
        save_dwi(dataset.root / f"sub-01/dwi/sub-01_part-{part}_dwi.nii", changed(case, data))
        for part, data in (("real", signal.real), ("imag", signal.imag))
    ]
    nb.save(field(), "field.nii")
    for number, path in enumerate(paths):
        assert (
            call("apply", path, "--fieldmap", "field.nii", "--realign", "-o", f"{number}.nii") == 0
        )
    modulus = np.hypot(values("0.nii"), values("1.nii"))[case.brain]
    assert modulus.mean(axis=0) == pytest.approx(expected[case.brain].mean(axis=0), rel=0.02)
    assert ncc(modulus, expected[case.brain]) > 0.995


@pytest.mark.slow
def test_runs_are_merged_across_fields_and_boxes_but_not_across_schemes_or_echo_times(capsys):
    case, dataset = series("twelve", restless=0, dropouts=0), Dataset("bids")
    runs = {
        "run-1": (case.series, {}),
        "run-2": (case.series.slicer[2:, :, 1:], {}),
        "run-3": (case.series, {"MultipartID": "retest"}),
        "run-4": (case.series, {"EchoTime": 0.12}),
    }
    for name, (image, keys) in runs.items():
        path = dataset.root / f"sub-01/dwi/sub-01_{name}_dwi.nii.gz"
        save_dwi(path, case, image, **{"EchoTime": 0.08} | keys)
        dataset.add(f"fmap/{name}_epi", image=case.reverse, IntendedFor=f"dwi/{path.name}")
    with warnings.catch_warnings(action="ignore"):
        assert call("app", "bids", "out", "participant", "--merge-dwi", "--method", "ot") == 0
    said = capsys.readouterr().out
    assert "differ in MultipartID" in said and "differ in echo time" in said
    base = "out/sub-01/dwi/sub-01_run-1_desc-merged"  # the other runs would inherit a shorter name
    first, second = np.split(values(f"{base}_dwi.nii.gz"), 2, axis=3)
    mask = values(f"{base}_mask.nii.gz") > 0
    assert not mask[:, :, 0].any()
    assert ncc(first[mask], second[mask]) > 0.99


@pytest.mark.parametrize(
    ("count", "bands", "step"), [(40, 2, 20), (39, 2, 20), (35, 3, 12), (34, 4, 34)]
)
def test_multiband_groups_allow_for_a_removed_end_slice(count, bands, step):
    groups = multiband_groups(count, {"MultibandAccelerationFactor": bands})
    assert groups.tolist() == [n % step for n in range(count)]
