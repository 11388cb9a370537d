"""Heads that move between the slices of a volume, and a field that changes as they turn."""

import runpy
from functools import cache
from pathlib import Path

import nibabel as nb
import numpy as np
import pytest

from sucor_nipype import apply
from sucor_nipype.interfaces import ApplySuCor
from sucor_nipype.simulation.nods import restless_dwi, restless_runs
from tests.support import call, read_json, reoriented, rms, save_scan, values, with_data

pytestmark = pytest.mark.filterwarnings("ignore:check")


@cache
def runs():
    return restless_runs(1, voxel=4.5, volumes=16)


def corrected(case, realign=True, series=None, **keys):
    image, keys = series or case.series, case.metadata | keys
    setting = (
        with_data(case.series, case.field),
        keys["PhaseEncodingDirection"],
        keys["TotalReadoutTime"],
    )
    return apply(
        image, *setting, realign=realign, metadata=keys, bvals=case.bvals, bvecs=case.bvecs
    )


@cache
def result(kind, timed=True):
    return corrected(runs()[kind], **({} if timed else {"SliceTiming": None}))


def errors(case, image):
    """Each volume's RMS distance from the still series."""
    still = corrected(case, False, with_data(case.series, case.still))
    return np.sqrt(np.square(values(image) - values(still))[case.brain].mean(axis=0))


@pytest.mark.parametrize("kind", ["jerks", "nods"])
def test_torn_volumes_are_mended_and_the_response_is_kept(kind):
    case, image = runs()[kind], result(kind)
    before, after = errors(case, result(kind, False)), errors(case, image)
    torn = np.ptp(case.poses, axis=1).max(axis=1) > 1.5
    assert torn.any() and after[torn].max() < 0.85 * before[torn].max()
    assert np.all(after < 1.05 * before)
    confounds = image.extra["confounds"]
    assert confounds["within_volume_displacement"][torn].min() > 1
    assert confounds["filled_percent"][torn].max() > 0
    assert np.abs(image.extra["motion"][:, 3] - np.radians(case.poses[..., 0].mean(1))).max() < 0.01
    task, active = case.task - case.task.mean(), case.active & case.brain
    # What motion leaves is in step with the task too, so the same run at rest is taken off.
    resting = corrected(case, series=with_data(case.series, values(case.series) - case.response))
    response = values(image) - values(resting)
    found, true = (np.mean(data[active] @ task) for data in (response, case.still))
    assert 0.95 < found / true < 1.05


def test_a_still_head_comes_out_as_with_rigid_volumes():
    assert np.array_equal(values(result("still")), values(result("still", False)))
    assert not result("still").extra["confounds"]["within_volume_displacement"].any()
    assert "within_volume_displacement" not in result("still", False).extra["confounds"]


def test_a_wrong_order_does_no_harm_and_a_3d_readout_stays_rigid():
    case = runs()["jerks"]
    shuffled = np.random.default_rng(0).permutation(case.metadata["SliceTiming"]).tolist()
    rigid = errors(case, result("jerks", False))
    assert rms(errors(case, corrected(case, SliceTiming=shuffled))) < 1.02 * rms(rigid)
    assert np.array_equal(
        values(corrected(case, MRAcquisitionType="3D")), values(result("jerks", False))
    )


def test_the_storage_order_and_the_route_do_not_matter():
    case = runs()["jerks"]
    image, direction = reoriented(case.series, case.metadata["PhaseEncodingDirection"], "IPR")
    keys = case.metadata | {"PhaseEncodingDirection": direction, "SliceEncodingDirection": "i-"}
    nb.save(with_data(case.series, case.field), "field.nii")
    setting = {"in_file": save_scan("a.nii", image, **keys), "fieldmap": "field.nii"}
    first = ApplySuCor(**setting, realign=True).run().outputs
    found = values(reoriented(nb.load(first.out_file), "j", "LAS")[0])
    assert np.allclose(
        errors(case, with_data(case.series, found)), errors(case, result("jerks")), 0.1
    )
    steps = read_json(first.out_json)["SucorCorrection"]["Steps"]
    assert {"slice_to_volume", "field_slopes"} <= set(steps)
    again = ApplySuCor(**setting, series_transform=first.out_series_transform).run().outputs
    assert np.array_equal(values(reoriented(nb.load(again.out_file), "j", "LAS")[0]), found)
    assert call("apply", "a.nii", "--fieldmap", "field.nii", "--realign", "-o", "b.nii") == 0
    flags = "--fieldmap", "field.nii", "--motion", "b_desc-motion_timeseries.tsv"
    assert call("apply", "a.nii", *flags, "-o", "c.nii") == 0
    assert np.allclose(values("b.nii"), values("c.nii"), atol=0.05)


def test_eddy_obeys_its_flags_for_motion_within_volumes():
    case = restless_dwi(0, "jerks", voxel=4.5)
    nb.save(case.series, "dwi.nii")
    for name, data in ("field", case.field), ("mask", case.brain):
        nb.save(with_data(case.series, data), f"{name}.nii")
    order = np.argsort(case.metadata["SliceTiming"], kind="stable").reshape(-1, 2)
    tables = {"acqp": [[0, -1, 0, 0.05]], "index": [[1] * len(case.bvals)], "slspec": order}
    tables |= {"bvals": [case.bvals], "bvecs": case.bvecs}
    for name, table in tables.items():
        np.savetxt(name, table, "%g")
    common = [
        *(f"--{name}={name}" for name in (*tables, "field", "mask")),
        "--imain=dwi",
        "--repol",
    ]
    flags = "--mporder=4,8", "--estimate_move_by_susceptibility", "--dont_mask_output"
    assert (
        call("eddy", *common, "--out=rigid", flags[2])
        == call("eddy", *common, "--out=s2v", *flags)
        == 0
    )
    assert not [*Path().glob("rigid.eddy_m[ob]*_time"), *Path().glob("rigid.eddy_mbs*")]
    before, after = (errors(case, f"{name}.nii.gz")[case.bvals > 0] for name in ("rigid", "s2v"))
    assert after.max() < 0.9 * before.max()
    over_time = np.loadtxt("s2v.eddy_movement_over_time").reshape(len(case.bvals), len(order), 6)
    assert np.allclose(over_time.mean(axis=1), np.loadtxt("s2v.eddy_parameters")[:, :6], atol=0.03)
    pitch = case.poses[:, order[:, 0], 0]
    assert abs(np.corrcoef(over_time[..., 3].ravel(), pitch.ravel())[0, 1]) > 0.95
    fields = values("s2v.eddy_mbs_first_order_fields.nii.gz")
    assert fields.shape == (*case.brain.shape, 2) and 0.05 < fields[case.brain, 0].std() < 5


@pytest.mark.parametrize("name", ["child_bold", "child_dwi"])
def test_the_reference_series_meet_their_targets(data, monkeypatch, name):
    folder = data / "moving" / name
    assert call("estimate", folder / "pos.nii.gz", folder / "neg.nii.gz", "-o", "field") == 0
    flags = "--fieldmap", "field/fieldmap.nii.gz", "--realign", "-o", "out.nii"
    assert call("apply", folder / "series.nii.gz", *flags) == 0
    monkeypatch.syspath_prepend(data.parent)
    scorers = runpy.run_path(str(data.parent / "score_moving.py"))
    if name == "child_bold":
        found = scorers["score_bold"](folder, "out.nii")
        assert found["rms_pct"] <= 2.6 and found["worst_pct"] <= 3.5
        assert found["effect_kept"] >= 0.95 and found["noise_kept"] >= 0.8
    else:
        found = scorers["score_dwi"](folder, "out.nii", "out.bvec")
        assert (
            found["worst_pct"] <= 20.5 and found["fa_mae"] <= 0.068 and found["noise_kept"] >= 0.72
        )
