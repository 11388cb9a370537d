"""Every route tells the truth, and leaves its host alone."""

import os
import re
import stat
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import SimpleITK as sitk
from threadpoolctl import threadpool_info

from sucor_nipype import SucorError, estimate
from sucor_nipype.interfaces import FindFieldmaps
from tests.support import (
    OPPOSED,
    ROOT,
    Dataset,
    acquire,
    call,
    read_json,
    save_for_topup,
    save_pair,
    scanner,
    small_pair,
    with_data,
)


def test_a_check_is_a_warning_in_python_and_in_nipypes_log(monkeypatch):
    monkeypatch.delenv("PYTHONWARNINGS", raising=False)  # importing fMRIPrep sets it to ignore
    save_pair(".", [acquire(scanner(), "j", seed=seed) for seed in (0, 1)])
    # In a process of its own, since fMRIPrep replaces `warnings.warn` in this one.
    script = """if True:
        import nibabel as nb
        from sucor_nipype import estimate
        from sucor_nipype.interfaces import SuCor
        estimate([nb.load("pos.nii.gz"), nb.load("neg.nii.gz")], ["j", "j-"], 0.05)
        SuCor(in_files=["pos.nii.gz", "neg.nii.gz"]).run()
    """
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "UserWarning: check: The scans are distorted alike" in result.stderr
    assert "nipype.interface WARNING" in result.stdout and "distorted alike" in result.stdout


def test_the_methods_text_has_only_the_steps_that_ran():
    dataset = Dataset("bids")
    for label, code in ("PA", "j"), ("LR", "i"):
        image = acquire(scanner(), code)
        dataset.add(f"fmap/dir-{label}_epi", code, image=image, B0FieldIdentifier="a")
    dataset.add("func/task-a_sbref", B0FieldSource="a")
    assert (
        call("app", "bids", "out", "participant", "--realign", "--no-jacobian", "--nprocs", 1) == 0
    )
    methods = Path("out/sub-01.html").read_text().rpartition(">Methods<")[2]
    assert "different phase-encoding axes" in methods and "Jezzard P, Balaban" in methods
    assert not [w for w in ("Morozov", "realigned", "Friston", "Jacobian", "eddy") if w in methods]


def test_a_call_leaves_its_hosts_settings_alone():
    def settings():
        itk = sitk.ProcessObject
        threads = [pool["num_threads"] for pool in threadpool_info()]
        ours = itk.GetGlobalDefaultNumberOfThreads(), itk.GetGlobalWarningDisplay()
        return threads, ours, np.geterr(), dict(os.environ)

    sitk.ProcessObject.SetGlobalDefaultNumberOfThreads(3)
    t1w = with_data(small_pair()[0], scanner().sample(scanner().head.t1w))
    estimate(small_pair()[:1], ["j"], 0.05, anatomy=t1w)  # which loads every library
    sitk.ProcessObject.SetGlobalDefaultNumberOfThreads(5)
    before = settings()
    estimate(small_pair()[:1], ["j"], 0.05, anatomy=t1w, nthreads=2)
    assert settings() == before
    assert sitk.ProcessObject.GetGlobalWarningDisplay()


def test_no_output_replaces_a_special_file(capsys):
    save_for_topup(small_pair(), OPPOSED)
    os.mkfifo("log")
    os.mkfifo("hz.nii.gz")
    reader = os.open("log", os.O_RDWR | os.O_NONBLOCK)
    for flag in "--logout=log", "--fout=hz":
        call("topup", "--imain=both", "--datain=acq.txt", "--method=ot", flag)
    os.close(reader)
    assert "hz.nii.gz" in capsys.readouterr().err
    assert all(stat.S_ISFIFO(os.stat(name).st_mode) for name in ("log", "hz.nii.gz"))


def test_topups_config_may_hold_any_argument_and_the_command_line_wins():
    save_for_topup(small_pair(), OPPOSED)
    Path("my.cnf").write_text("# mine\n--warpres=20\n--fout=hz\n--iout=loses\n--datain=acq.txt\n")
    assert call("topup", "--imain=both", "--config=my.cnf", "--iout=wins", "--method=ot") == 0
    assert [Path(f"{name}.nii.gz").exists() for name in ("hz", "wins", "loses")] == [1, 1, 0]


def test_python_reads_filters_as_the_command_line_does():
    dataset = Dataset("bids")
    dataset.add_pair()
    for label in "bad", "good":
        dataset.add(f"anat/acq-{label}_T1w", None)
    finder = FindFieldmaps(bids_dir=dataset.root, subject="01")
    assert "acq-good" in finder.run(bids_filters={"T1w": {"acquisition": "good"}}).outputs.t1w[0]
    with pytest.raises(SucorError, match="blod"):
        finder.run(bids_filters={"blod": {"task": "a"}})


def test_the_nearest_pair_in_time_may_be_before_midnight():
    dataset = Dataset("bids")
    for run, time in (1, "01T23:58"), (2, "02T01:30"):
        for label, code in zip(("PA", "AP"), OPPOSED, strict=True):
            dataset.add(
                f"fmap/dir-{label}_run-{run}_epi", code, AcquisitionDateTime=f"2024-01-{time}:00"
            )
    dataset.add("func/task-a_bold", AcquisitionDateTime="2024-01-02T00:01:00")
    assert call("app", "bids", "out", "participant", "--method", "ot", "--nprocs", 1) == 0
    (used,) = (
        r for r in map(read_json, Path("out").rglob("*preproc_fieldmap.json")) if r["Targets"]
    )
    assert all("run-1" in source for source in used["Sources"])


def test_two_echoes_get_a_word_on_fmripreps_echo_idx(capsys):
    dataset = Dataset("bids")
    dataset.add_pair(B0FieldIdentifier="a")
    for echo in 1, 2:
        dataset.add(f"func/task-a_echo-{echo}_bold", B0FieldSource="a", EchoTime=0.015 * echo)
    assert call("app", "bids", "out", "participant", "--dry-run") == 0
    assert "--echo-idx" in capsys.readouterr().out


def test_the_remedy_for_missing_directions_gives_a_pair_opposite_ones(capsys):
    dataset = Dataset("bids")
    for label in "AP", "PA":
        dataset.add(f"dwi/dir-{label}_dwi", None, PhaseEncodingAxis="j", TotalReadoutTime=0.05)
    assert call("app", "bids", "out", "participant", "--dry-run") == 1
    said = "".join(capsys.readouterr())
    offered = dict(re.findall(r"--pe-dir sub-01_dir-(\w\w)_dwi=(j-?)", said))
    assert offered == {"AP": "j-", "PA": "j"}


def test_the_example_workflow_has_one_error_for_a_subject_with_no_dwi():
    Dataset("bids").add_subject()
    command = sys.executable, ROOT / "workflows/bids_subject.py", "bids", "01", "out"
    result = subprocess.run(command, capture_output=True, text=True)
    assert (result.returncode, result.stderr.count("error:"), result.stderr.count("Traceback")) == (
        2,
        1,
        0,
    )
