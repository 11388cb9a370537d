"""The BIDS-App from end to end."""

import json
import re
from pathlib import Path

import nibabel as nb
import numpy as np
import pytest

from tests.support import (
    OPPOSED,
    Dataset,
    acquire,
    call,
    contents,
    error_of,
    ncc,
    need,
    read_json,
    run_command,
    scanner,
    small_pair,
    stack,
    values,
)

QUICK = ("participant", "--method", "ot")


def test_the_real_dataset_gets_five_fields_and_every_scan_corrected(data, derivatives):
    fields = [
        path.name.split("_")[0]
        for path in sorted(derivatives.rglob("*desc-preproc_fieldmap.nii.gz"))
    ]
    assert fields == ["sub-ge", "sub-ge", "sub-siemens", "sub-siemens", "sub-uih"]
    scans = [*(data / "bids").rglob("*_dwi.nii.gz"), *(data / "bids").rglob("*_bold.nii.gz")]
    assert len(scans) == 4
    for raw in scans:
        name, _, ending = str(raw.relative_to(data / "bids")).rpartition("_")
        corrected = derivatives / f"{name}_desc-preproc_{ending}"
        assert nb.load(corrected).header.get_zooms() == nb.load(raw).header.get_zooms()
        assert nb.load(corrected).shape == nb.load(raw).shape
        sidecar = read_json(str(corrected).replace(".nii.gz", ".json"))
        assert sidecar["Sources"][0] == f"bids:raw:{name}_{ending}"
        assert "B0FieldSource" not in sidecar
        assert sidecar["Realigned"] and sidecar["SusceptibilityCorrection"] == "pepolar"
        for extension, turned in {".bval": 0, ".bvec": 0.02}.items() if "dwi" in ending else ():
            tables = (
                np.loadtxt(str(path).replace(".nii.gz", extension)) for path in (raw, corrected)
            )
            assert np.allclose(*tables, rtol=0, atol=turned)
    ap, pa = (
        values(path)[..., 1:].mean(axis=-1)
        for path in derivatives.glob("sub-siemens/dwi/*_dwi.nii.gz")
    )
    assert ncc(ap, pa) > 0.98


def test_the_bids_validator_finds_no_error(derivatives):
    need("bids_validator_deno")
    result = run_command("bids-validator-deno", derivatives, "--format", "json")
    assert [
        issue
        for issue in json.loads(result.stdout)["issues"]["issues"]
        if issue["severity"] == "error"
    ] == []
    assert result.returncode == 0


def test_a_dry_run_tells_the_plan_and_writes_nothing(data, capsys):
    assert (
        call(
            "app",
            data / "bids",
            "out",
            "participant",
            "--dry_run",
            "--participant_label",
            "sub-uih",
        )
        == 0
    )
    lines = [" ".join(line.split()) for line in capsys.readouterr().out.splitlines()]
    assert "from sub-uih/fmap/sub-uih_dir-PA_epi.nii.gz (j, 0.021 s)" in lines
    assert "corrects sub-uih/dwi/sub-uih_dwi.nii.gz (j-, 0.021 s)" in lines
    assert not Path("out").exists()


@pytest.mark.slow
def test_the_awkward_dataset(data, capsys):
    assert call("app", data / "bids_awkward", "out", "participant") == 1
    errors = capsys.readouterr().err.splitlines()
    assert len(errors) == 2
    assert all("sub-canon" in line and "lacks PhaseEncodingDirection" in line for line in errors)
    offered = "--pe-dir sub-canon_dir-AP_dwi=j", "--fallback-total-readout-time 0.05"
    assert all(flag in errors[0] for flag in offered)

    overrides = "--pe-dir sub-canon_dir-AP_dwi=j- --pe-dir sub-canon_dir-PA_dwi=j " + offered[1]
    assert (
        call(
            "app",
            data / "bids_awkward",
            "out",
            "participant",
            "--participant-label",
            "canon",
            *overrides.split(),
        )
        == 0
    )
    assert len(list(Path("out/sub-canon/dwi").glob("*_dwi.nii.gz"))) == 2
    for subject, scans in ("canon", 2), ("fourdir", 4), ("mismatch", 2):
        (sidecar,) = map(read_json, Path(f"out/sub-{subject}").rglob("*preproc_fieldmap.json"))
        assert len(sidecar["Scans"]) == scans
        # On gradient echoes, a wrong field has the higher pair NCC.
        assert sidecar["SignalConserved"] == (subject == "canon")
        name, least = ("PairNcc", 0.9) if subject == "canon" else ("DetailNcc", 0.85)
        assert sidecar["Measures"][f"{name}After"] > max(
            least, sidecar["Measures"][f"{name}Before"]
        )


def test_sessions_with_opposite_fields_each_get_their_own():
    dataset, machines = Dataset("my data é"), {"1": scanner(), "2": scanner(gain=-1)}
    for session, machine in machines.items():
        for label, code in zip(("PA", "AP"), OPPOSED, strict=True):
            dataset.add(f"ses-{session}/fmap/dir-{label}_epi", code, image=acquire(machine, code))
    for session in machines:
        assert call("app", dataset.root, "out é", *QUICK, "--session-label", session) == 0
    for session, machine in machines.items():
        (field,) = Path(f"out é/sub-01/ses-{session}/fmap").glob("*preproc_fieldmap.nii.gz")
        assert np.median(np.abs(error_of(machine, field))) < 3
    assert Path("out é/sub-01.html").read_text().count("<h1>Field") == 2


def test_echoes_and_sbref_of_a_run_get_one_placement():
    dataset = Dataset("bids")
    dataset.add_pair()
    for number, name in enumerate(("echo-1_sbref", "echo-1_bold", "echo-2_bold")):
        dataset.add(
            f"func/task-a_{name}",
            image=acquire(scanner(), "j", motion=(2, 0, 0, 3, 0, 0), seed=number),
        )
    assert call("app", "bids", "out", *QUICK) == 0
    targets = read_json("out/sub-01/fmap/sub-01_fmapid-auto00000_desc-preproc_fieldmap.json")[
        "Targets"
    ]
    assert sorted(target["Alignment"] for target in targets) == [
        "estimated",
        "estimated",
        "registered",
    ]
    assert [target["MotionMm"] for target in targets] == pytest.approx([4.5] * 3, abs=1.5)
    assert [path.name for path in Path("out").rglob("*_xfm.txt")] == [
        "sub-01_task-a_echo-1_from-boldref_to-auto00000_mode-image_xfm.txt"
    ]


def cut_short(path):
    path.write_bytes(path.read_bytes()[:-5000])


def test_bad_input_gets_one_message_each_and_the_rest_finishes():
    dataset = Dataset("bids")
    dataset.add_subject("good")
    dataset.add_subject("badtarget")
    cut_short(
        dataset.add(
            "func/task-cut_bold",
            subject="badtarget",
            image=stack(*small_pair()),
            B0FieldSource="pair",
        )
    )
    cut_short(dataset.add("anat/T1w", None, subject="badtarget"))
    cut_short(dataset.add_pair(subject="badsource")[0])
    dataset.add("fmap/dir-AP_epi", subject="single")
    before = contents(dataset.root)

    result = run_command(
        "sucor",
        "bids",
        "out",
        *QUICK,
        "--participant-label",
        "good",
        "badtarget",
        "badsource",
        "single",
        "absent",
    )
    assert result.returncode == 1
    assert "Traceback" not in result.stdout + result.stderr
    named = sorted(Path(line.split(": ")[1]).name for line in result.stderr.splitlines())
    assert named == [
        "sub-absent",
        "sub-badsource_dir-PA_epi.nii.gz",
        "sub-badtarget_T1w.nii.gz",
        "sub-badtarget_task-cut_bold.nii.gz",
        "sub-single_dir-AP_epi.nii.gz",
    ]
    assert sorted(path.name for path in Path("out").rglob("*_bold.nii.gz")) == [
        "sub-badtarget_task-rest_desc-preproc_bold.nii.gz",
        "sub-good_task-rest_desc-preproc_bold.nii.gz",
    ]
    assert "not corrected: sub-badtarget_task-cut_bold.nii.gz" in result.stdout
    assert "truncated" in Path("out/sub-badsource.html").read_text()
    assert contents(dataset.root) == before


def test_stop_on_first_crash_stops():
    dataset = Dataset("bids")
    dataset.add("fmap/dir-AP_epi", subject="01")
    dataset.add_subject("02")
    assert call("app", "bids", "out", *QUICK, "--stop-on-first-crash") == 1
    assert not Path("out/sub-02").exists()


@pytest.mark.parametrize("folder", ["bids", "bids/sub-01/out", "link", "other"])
def test_an_output_folder_over_raw_data_is_refused(capsys, folder):
    Dataset("bids").add_subject()
    Dataset("other")
    Path("link").symlink_to("bids")
    before = contents(Path())
    assert call("app", "bids", folder, *QUICK) == 1
    assert "Choose a folder of its own" in capsys.readouterr().err
    assert contents(Path()) == before


def test_a_field_left_from_an_earlier_run_is_removed():
    dataset = Dataset("bids")
    for identifier in ("old", "new"):
        dataset.add_pair(B0FieldIdentifier=identifier)
        assert call("app", "bids", "bids/derivatives/sucor", *QUICK) == 0
    names = [path.name for path in Path("bids/derivatives/sucor/sub-01").rglob("*fmapid*")]
    assert names and all("fmapid-new" in name for name in names)


def test_the_demo_finds_its_field_and_its_diffusion_series_motion(demo):
    said = (demo / "said.txt").read_text()
    uncorrected, corrected = (
        float(line.split()[6]) for line in said.splitlines() if line.startswith("Error")
    )
    assert corrected < 1.5 < 10 < uncorrected
    assert "pepolar: pass" in said
    (line,) = (line for line in said.splitlines() if line.startswith("Head motion"))
    before, after, replaced, lost = map(float, re.findall(r"\d[\d.]*", line))
    assert after < 0.4 < 1 < before
    assert replaced >= 0.8 * lost > 0
