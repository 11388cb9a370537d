"""What each run gets with no option, and what a second job does to the folder."""

import csv
import json
from dataclasses import replace
from pathlib import Path

import nibabel as nb
import numpy as np
import pytest

from sucor_nipype import SucorError, apply
from sucor_nipype.workflows import init_subject_wf
from tests.dwi import save_dwi, series
from tests.support import (
    STILL,
    Dataset,
    acquire,
    call,
    contents,
    ncc,
    read_json,
    rms,
    scanner,
    small_estimate,
    small_pair,
    stack,
    truth_of,
    values,
    with_data,
)

RESULT = "out/sub-01/func/sub-01_task-a_desc-preproc_bold"
NOD = (3, 0, 0, 0, 0, 2)


def app(*flags):
    return call("app", "bids", "out", "participant", "--nprocs", 1, *flags)


def run_of(*motions, machine=None):
    scans = (
        acquire(machine or scanner(), "j-", motion=m, seed=n + 1) for n, m in enumerate(motions)
    )
    return stack(*scans)


def group_rows():
    assert call("app", "bids", "out", "group") == 0
    return [
        *csv.DictReader(Path("out/group_sucor_runs.tsv").read_text().splitlines(), delimiter="\t")
    ]


def codes():
    return {flag["Code"] for flag in read_json(f"{RESULT}.json")["SucorCorrection"]["Flags"]}


def test_a_run_with_nothing_is_realigned_and_a_mixed_study_is_pointed_out(capsys):
    dataset, run = Dataset("bids"), run_of(STILL, STILL, STILL, NOD)
    raw = dataset.add("func/task-a_bold", None, image=run, RepetitionTime=2)
    dataset.add_pair(subject="02", B0FieldIdentifier="b0")
    dataset.add("func/task-a_bold", "j-", "02", image=run, B0FieldSource="b0")
    assert app("--dry-run") == 0
    assert "no field: sub-01/func" in capsys.readouterr().out
    assert app() == 0
    assert "sub-01_task-a_bold.nii.gz (no field, motion)" in capsys.readouterr().out
    data, sidecar = values(f"{RESULT}.nii.gz"), read_json(f"{RESULT}.json")
    assert rms(data[..., 3] - data[..., 0]) < 0.6 * rms(np.diff(values(run)[..., [0, 3]]))
    assert (sidecar["SusceptibilityCorrection"], len(sidecar["Sources"])) == ("none", 1)
    assert not {"PhaseEncodingDirection", "TotalReadoutTime", "SucorAssumed"} & sidecar.keys()
    assert sidecar["SucorCorrection"]["FoldedPercent"] is None
    assert "not corrected for susceptibility" in Path("out/sub-01.html").read_text()
    assert [(row["field"], row["misplaced_percent"] == "n/a") for row in group_rows()] == [
        ("none", True),
        ("pepolar", False),
    ]
    assert "different kinds of field" in capsys.readouterr().out

    assert call("apply", raw, "-o", "alone.nii") == 1
    assert call("apply", raw, "--realign", "-o", "alone.nii") == 0
    assert np.array_equal(values("alone.nii"), data)


@pytest.mark.parametrize("keys", [{"PhaseEncodingAxis": "j"}, {}])
def test_eddy_currents_need_only_the_pe_axis(keys):
    case = series("twelve")
    path = save_dwi(Dataset("bids").root / "sub-01/dwi/sub-01_dwi.nii.gz", case)
    path.with_name("sub-01_dwi.json").write_text(json.dumps(keys))
    assert app() == 0
    (row,) = group_rows()
    assert float(row["eddy_current_mm"]) > 0.5 if keys else row["eddy_current_mm"] == "n/a"


def test_a_broken_field_map_is_not_hidden_by_the_t1w():
    dataset = Dataset("bids")
    dataset.add("fmap/dir-AP_epi", "j-")
    dataset.add("fmap/dir-PA_epi", None)
    dataset.add("func/task-a_bold", "j-")
    dataset.add("anat/T1w", None)
    assert app() == 1
    assert not Path(f"{RESULT}.nii.gz").exists()


@pytest.mark.parametrize(
    ("t1w", "route"), [("noise", "app"), ("blank", "app"), ("blank", "workflow")]
)
def test_a_run_goes_without_a_field_that_its_anatomy_cannot_give(t1w, route):
    dataset, scan = Dataset("bids"), small_pair()[1]
    noise = np.random.default_rng(0).random(scan.shape) * (t1w == "noise")
    dataset.add("anat/T1w", None, image=with_data(scan, noise))
    dataset.add("func/task-a_bold", "j-")
    if route == "app":
        assert app() == 0
    else:
        workflow = init_subject_wf("bids", "out", "01")
        workflow.base_dir = "work"
        workflow.run()
    assert values(f"{RESULT}.nii.gz") == pytest.approx(values(scan), abs=0.1)
    assert codes() == {"field_left_out", "registration_failed"}


def test_a_blank_run_does_not_cost_the_others_their_shared_field():
    dataset, scan = Dataset("bids"), small_pair()[1]
    dataset.add("anat/T1w", None, image=with_data(scan, scanner().sample(scanner().head.t1w)))
    dataset.add("func/task-0_bold", "j-", image=with_data(scan, 0 * values(scan)))
    dataset.add("func/task-a_bold", "j-")
    assert app() == 1
    assert read_json(f"{RESULT}.json")["SusceptibilityCorrection"] == "fieldmapless"


@pytest.mark.parametrize("fault", ["swapped", "undistorted"])
def test_decisive_evidence_overrules_the_sidecars_unless_the_user_insists(fault):
    dataset, run = Dataset("bids"), acquire(scanner(), "j-", seed=1)
    right = apply(run, small_estimate().fieldmap, "j-", 0.05)
    dataset.add_pair(B0FieldIdentifier="b0")
    image, label = (run, "j") if fault == "swapped" else (right, "j-")
    dataset.add("func/task-a_bold", label, image=with_data(run, values(image)), B0FieldSource="b0")
    assert app() == 0
    assert ncc(values(f"{RESULT}.nii.gz"), values(right)) > 0.995
    assert codes() == {"labels_swapped" if fault == "swapped" else "already_corrected"}
    assert not [*Path("out").rglob("*from-boldref*")]  # fMRIPrep would apply the field as stated
    assert app("--no-register", "--overwrite") == 0
    assert ncc(values(f"{RESULT}.nii.gz"), values(right)) < 0.97


@pytest.mark.parametrize("stated", [None, "same", "other"])
def test_a_change_of_shim_is_fitted_unless_the_sidecars_rule_it_out(stated):
    dataset, machine = Dataset("bids"), scanner((54, 64, 44), 3.5)
    ramp = np.linspace(-25, 25, machine.head.field.shape[2], dtype=np.float32)
    other = replace(machine, head=replace(machine.head, field=machine.head.field + ramp))
    shims = [{"ShimSetting": [n, 2, 3]} if stated else {} for n in (1, 1 + (stated == "other"))]
    for label, code in ("AP", "j-"), ("PA", "j"):
        image = acquire(machine, code)
        dataset.add(f"fmap/dir-{label}_epi", code, image=image, B0FieldIdentifier="b0", **shims[0])
    for task, each in ("a", other), ("b", machine):
        keys = {"B0FieldSource": "b0"} | shims[task == "a"]
        dataset.add(f"func/task-{task}_bold", "j-", image=acquire(each, "j-", seed=1), **keys)
    assert app() == 0
    found, control = (read_json(f"{RESULT.replace('-a_', f'-{t}_')}.json") for t in "ab")
    assert control["SucorCorrection"]["ShimChangeMm"] is None
    true = (truth_of(other)[0] - truth_of(machine)[0])[truth_of(machine)[1]].std() * 0.05 * 3.5
    expected = None if stated == "same" else pytest.approx(true, rel=0.25)
    assert found["SucorCorrection"]["ShimChangeMm"] == expected


def test_what_left_the_field_of_view_is_not_in_the_mask():
    rise = (0, 0, 0, 0, 0, 5)
    for name, last in ("still", STILL), ("rising", rise):
        nb.save(run_of(STILL, STILL, STILL, last).slicer[:, :, :20], "run.nii")
        assert call("apply", "run.nii", "--realign", "-o", f"{name}.nii") == 0
        areas = values(f"{name}_desc-brain_mask.nii.gz").sum(axis=(0, 1))
        assert areas[-3] > 100 and (areas[-1] > 100) == (name == "still")


def test_other_settings_are_refused_before_anything_changes(capsys):
    dataset = Dataset("bids")
    for subject in "01", "02":
        dataset.add_subject(subject)
    quick = "--method", "ot", "--participant-label"
    assert app(*quick, "01") == 0
    before = contents(Path("out"))
    for flags in ("01", "--no-jacobian"), ("02", "--no-realign"), ("01", "--pe-dir", "rest=j"):
        assert app(*quick, *flags) == 1
        assert "--overwrite" in capsys.readouterr().err
    with pytest.raises(SucorError, match="method was ot"):
        init_subject_wf("bids", "out", "01")
    assert contents(Path("out")) == before
    assert app(*quick, "02", "--pe-dir", "sub-02_task-rest=j-") == 0
    assert app(*quick, "02", "--no-jacobian", "--overwrite") == 0
    assert app(*quick, "01", "--no-jacobian") == 1


def test_jobs_add_to_a_folder_and_only_what_lost_its_source_goes():
    dataset = Dataset("bids")
    for session in "ses-1/", "ses-2/":
        dataset.add_pair(session)
        for task in "ab":
            dataset.add(f"{session}func/task-{task}_bold", "j-")
    for task in "ab":
        Path("filter.json").write_text(json.dumps({"bold": {"task": task}}))
        assert app("--method", "ot", "--bids-filter-file", "filter.json") == 0
    assert [row["outcome"] for row in group_rows()] == ["corrected"] * 4

    (mine := Path("out/sub-01/ses-1/func/sub-01_ses-1_task-b_desc-mine_notes.txt")).touch()
    Path("bids/sub-01/ses-2").rename("not_copied")
    Path("bids/sub-01/ses-1/func/sub-01_ses-1_task-b_bold.nii.gz").unlink()
    assert app("--method", "ot") == 0
    assert [*Path("out/sub-01").rglob("*ses-1_task-b*")] == [mine]
    assert [row["scan"][7:19] for row in group_rows()] == [
        "ses-1_task-a",
        "ses-2_task-a",
        "ses-2_task-b",
    ]
