"""Runs in which the head moves, and runs in which it only seems to."""

import csv
import os
import pty
import re
import subprocess
import sys
import termios
from functools import cache
from pathlib import Path

import nibabel as nb
import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial.transform import Rotation

from sucor_nipype import apply
from sucor_nipype.core.space.rigid import rigid_parameters
from sucor_nipype.io.itk import read_affine
from sucor_nipype.io.motion import PARAMETERS, read_motion
from sucor_nipype.io.nifti import ImageFile
from sucor_nipype.simulation.runs import READOUT_TIME, moving_run
from tests.memory import LENGTHS, MAX_GROWTH_BYTES, peak_bytes
from tests.scanner import STILL
from tests.support import (
    Dataset,
    acquire,
    call,
    flag_codes,
    ncc,
    need,
    read_json,
    reoriented,
    rms,
    run_command,
    save_scan,
    scanner,
    small_estimate,
    small_pair,
    stack,
    truth_of,
    values,
    with_data,
)

NOD, MIDDLE = (4, 0, 0, 0, 1, 2), (0, -18, 6)
RECORD = "out/sub-01/fmap/sub-01_fmapid-pair_desc-preproc_fieldmap.json"


@cache
def volume(motion=STILL, seed=0):
    return acquire(scanner(), "j-", motion=motion, seed=seed)


def run_of(*motions):
    return stack(*(volume(motion, number % 4) for number, motion in enumerate(motions)))


def realigned(series, direction="j-"):
    return apply(series, small_estimate().fieldmap, direction, 0.05, realign=True)


def sizes(rows):
    """Each row's shift in mm and turn in degrees."""
    return np.linalg.norm(rows.reshape(-1, 2, 3), axis=2) * [1, 180 / np.pi]


@pytest.mark.slow
def test_the_motion_of_a_run_from_the_k_space_simulator_is_found_and_undone():
    case = moving_run(2000, still=4, moved=5)
    result = apply(case.series, case.fieldmap, "j-", READOUT_TIME, realign=True)
    assert (np.median(sizes(result.extra["motion"] - case.rows)[4:], axis=0) < 0.1).all()
    inside = values(result)[ndimage.binary_erosion(case.brain)]
    still = inside[:, :4].mean(axis=1, keepdims=True)
    assert rms(inside[:, 4:] - still) < 0.07 * still.mean()


@pytest.mark.parametrize("axcodes", ["RAS", "PSL", "SLA"])
def test_the_storage_order_changes_neither_the_motion_nor_the_series(axcodes):
    series = run_of(STILL, STILL, STILL, NOD)
    usual, other = realigned(series), realigned(*reoriented(series, "j-", axcodes))
    assert sizes(other.extra["motion"] - usual.extra["motion"]).max() < 0.15
    assert np.degrees(usual.extra["motion"][3, 3]) == pytest.approx(4, abs=0.15)
    assert ncc(values(reoriented(other, "j", "LAS")[0]), values(usual)) > 0.999


def test_a_task_an_unsteady_start_and_labelling_are_not_motion():
    machine, random = scanner((60, 72, 48), 3.2), np.random.default_rng(0)
    head, brain = machine.head, truth_of(machine)[1]
    grey = np.exp(-np.square((head.t2w - 0.75) / 0.15))
    front = np.linspace(0, 1, grey.shape[1])[:, None] > 0.6
    signals = {
        "rest": head.t2w,
        "task": head.t2w * (1 + 0.02 * grey * front),
        "unsteady": 1.2 * head.t2w + 0.5 * np.square(head.t2w),
        "label": head.t2w * (1 - 0.1 * grey),
    }
    clean = {name: 1000 * machine.distorted("j-", 0.05, signal=s) for name, s in signals.items()}
    order = ["unsteady", *["rest", "task", "rest", "label"] * 6]
    noisy = [np.abs(random.normal(clean[name], 12)) for name in order]
    series = nb.Nifti1Image(np.stack(noisy, axis=-1), machine.affine)
    result = realigned(series)
    rows = {name: result.extra["motion"][np.equal(order, name)].mean(axis=0) for name in signals}
    for name, most in ("task", 0.01), ("label", 0.03), ("unsteady", 0.1):
        assert sizes(rows[name] - rows["rest"]).max() < most, name
    plain = apply(series, small_estimate().fieldmap, "j-", 0.05)
    assert tsnr(result, brain) > 0.98 * tsnr(plain, brain)


@pytest.mark.parametrize("has_table", [True, False])
def test_asl_whose_background_is_suppressed_is_not_dragged_to_its_m0(has_table):
    head, types = scanner().head, ["m0scan", *["control", "label"] * 4]
    signals = {"m0scan": head.t2w, "control": head.t1w, "label": head.t1w - 0.1 * head.t2w}
    images = [acquire(scanner(), "j-", seed=n, signal=signals[t]) for n, t in enumerate(types)]
    if has_table:
        Path("sub-1_aslcontext.tsv").write_text("\n".join(["volume_type", *types]))
    nb.save(small_estimate().fieldmap, "field.nii")
    scan = save_scan("sub-1_asl.nii", stack(*images), "j-")
    assert call("apply", scan, "--fieldmap", "field.nii", "-o", "out.nii", "--realign") == 0
    rows = read_motion(Path("out_desc-motion_timeseries.tsv"))
    assert sizes(rows).max() < 0.3
    assert sizes(rows[1::2].mean(axis=0) - rows[2::2].mean(axis=0)).max() < (
        0.03 if has_table else 0.2
    )


def tsnr(image, brain):
    series = values(image)[brain][:, 1:]
    return np.median(series.mean(axis=1) / (series.std(axis=1) + 1e-6))


def test_the_real_run_keeps_its_temporal_snr(data, derivatives):
    (raw,), (plain,) = (
        f.glob("sub-siemens/func/*_bold.nii.gz") for f in (data / "bids", derivatives)
    )
    field = derivatives / read_json(str(plain)[:-6] + "json")["Sources"][1].removeprefix("bids::")
    assert call("apply", raw, "--fieldmap", field, "-o", "out.nii", "--realign") == 0
    brain = values(plain).mean(axis=-1) > values(plain).mean()
    assert tsnr("out.nii", brain) > 0.98 * tsnr(plain, brain)
    assert sizes(read_motion(Path("out_desc-motion_timeseries.tsv"))).max() < 0.5


def turn_in(path):
    return np.degrees(np.linalg.norm(rigid_parameters(read_affine(path))[:3]))


@pytest.mark.parametrize(("count", "dummies"), [(12, 0), (45, 0), (45, 3)])
def test_the_field_goes_where_the_head_mostly_is_and_fmripreps_where_its_reference_is(
    count, dummies
):
    dataset, series = Dataset("bids"), run_of(*[NOD] * 3, *[STILL] * (count - 3))
    gains = np.where(np.arange(count) < dummies, 1.4, 1) * (1 + 0.02 * np.sin(np.arange(count)))
    dataset.add_pair(B0FieldIdentifier="pair")
    bold = dataset.add(
        "func/task-a_bold",
        "j-",
        image=with_data(series, values(series) * gains),
        B0FieldSource="pair",
    )
    assert call("app", "bids", "out", "participant", "--no-realign", "--nprocs", 1) == 0
    record = read_json(RECORD)
    (target,) = record["Targets"]
    assert target["MotionMm"] < 0.5
    assert 6 < target["RunMotionMm"] < 10
    assert "--realign" in "".join(note["Reason"] for note in record["Notes"])

    detector = need("niworkflows.interfaces.bold").NonsteadyStatesDetector(in_file=bold)
    first = detector.run().outputs.t_mask.index(True)
    (transform,) = Path("out").rglob("*_xfm.txt")
    assert turn_in(transform) == pytest.approx(4 * (first < 3), abs=0.3)


def test_a_run_that_moved_after_its_sbref_is_placed_by_itself():
    dataset = Dataset("bids")
    dataset.add_pair(B0FieldIdentifier="pair")
    dataset.add("func/task-a_sbref", "j-", image=volume(), B0FieldSource="pair")
    dataset.add("func/task-a_bold", "j-", image=run_of(NOD, NOD, NOD), B0FieldSource="pair")
    assert call("app", "bids", "out", "participant", "--nprocs", 1) == 0
    bold, sbref = (target["MotionMm"] for target in read_json(RECORD)["Targets"])
    assert sbref < 0.5 < 6 < bold
    assert turn_in(*Path("out").rglob("*_xfm.txt")) < 0.3


def test_a_run_that_gave_the_field_is_followed_from_its_first_volume():
    dataset, keys = Dataset("bids"), {"B0FieldIdentifier": "pair", "B0FieldSource": "pair"}
    dataset.add("func/task-a_dir-AP_bold", "j-", image=run_of(STILL, STILL, *[NOD] * 5), **keys)
    dataset.add("func/task-a_dir-PA_bold", "j", **keys)
    assert call("app", "bids", "out", "participant", "--nprocs", 1, "--max-volumes", 2) == 0
    moved, still = read_json(RECORD)["Targets"]
    assert moved["Alignment"] == still["Alignment"] == "estimated"
    assert still["MotionMm"] < 0.5 < 6 < moved["MotionMm"] < 10


def test_another_contrast_keeps_the_headers_and_gets_no_advice_on_directions():
    dataset, head = Dataset("bids"), scanner().head
    dataset.add_pair(B0FieldIdentifier="pair")
    for task, signal in ("scalp", head.t1w), ("bare", head.t1w * head.brain):
        image = acquire(scanner(), "j-", signal=signal)
        dataset.add(f"func/task-{task}_cbv", "j-", image=image, B0FieldSource="pair")
    assert call("app", "bids", "out", "participant", "--nprocs", 1) == 0
    assert max(target["MotionMm"] or 0 for target in read_json(RECORD)["Targets"]) < 1
    assert flag_codes(read_json(RECORD)) <= {"registration_failed"}


def test_the_app_gives_echoes_and_parts_one_motion_and_shows_it(capsys):
    dataset, series = Dataset("bids"), run_of(STILL, STILL, NOD, STILL)
    dataset.add_pair(B0FieldIdentifier="pair")
    keys = {"B0FieldSource": "pair", "RepetitionTime": 1, "TaskName": "a"}
    for name, gain in ("echo-1_part-mag", 1), ("echo-2_part-mag", 0.5), ("echo-1_part-real", -1):
        image = with_data(series, gain * values(series))
        dataset.add(f"func/task-a_{name}_bold", "j-", image=image, EchoTime=0.03, **keys)
    dataset.add("dwi/dwi", "j-", image=series, bvals=[0, 0, 0, 0], B0FieldSource="pair")
    for level in "participant", "group":
        assert call("app", "bids", "out", level, "--realign", "--nprocs", 1) == 0
    assert "not realigned" not in capsys.readouterr().out

    tables = list(Path("out").rglob("func/*_desc-motion_timeseries.tsv"))
    assert (len(tables), len({table.read_text() for table in tables})) == (3, 1)
    rows = list(csv.DictReader(tables[0].read_text().splitlines(), delimiter="\t"))
    assert (
        [*rows[0]]
        == [*PARAMETERS, "framewise_displacement"]
        == [*read_json(tables[0].with_suffix(".json"))]
    )
    assert rows[0]["framewise_displacement"] == "n/a"
    # MCFLIRT's translation is that of the centre of gravity.
    centre = nb.affines.apply_affine(series.affine, ndimage.center_of_mass(values(volume())))
    shift = (
        Rotation.from_rotvec(NOD[:3], degrees=True).apply(arm := centre - MIDDLE) - arm + NOD[3:]
    )
    step = np.abs(shift).sum() + 50 * np.radians(4)
    assert float(rows[2]["framewise_displacement"]) == pytest.approx(step, abs=0.4)
    (group,) = csv.DictReader(Path("out/group_sucor.tsv").read_text().splitlines(), delimiter="\t")
    assert float(group["framewise_displacement_mm"]) == pytest.approx(2 * step / 3, abs=0.3)
    assert Path("out/sub-01.html").read_text().count("<h2>Head motion") == 4
    validated = run_command("bids-validator-deno", "out").stdout
    assert "timeseries" not in validated

    assert call("app", "bids", "out", "participant", "--no-realign", "--overwrite") == 0
    assert not list(Path("out/sub-01").rglob("*timeseries*"))


def test_a_table_serves_another_echo_and_a_wrong_one_is_refused(capsys):
    nb.save(small_estimate().fieldmap, "field.nii")
    flags = save_scan("run.nii", run_of(STILL, STILL, NOD), "j-"), "--fieldmap", "field.nii"
    assert call("apply", *flags, "--realign", "-o", "a.nii") == 0
    table = Path("a_desc-motion_timeseries.tsv")
    assert call("apply", *flags, "--motion", table, "-o", "b.nii") == 0
    assert np.array_equal(values("a.nii"), values("b.nii"))
    table.write_text("".join(table.read_text().splitlines(True)[:-1]))
    assert call("apply", *flags, "--motion", table, "-o", "c.nii") == 1
    assert "has 2 rows, and run.nii has 3 volumes" in capsys.readouterr().err


def test_blank_and_spoiled_volumes_and_a_single_slice_do_no_harm():
    data = values(run_of(*[STILL] * 6)).copy()
    data[..., 0], data[3, 3, 3, 2] = 0, np.nan
    series = with_data(volume(), data)
    for image in series, series.slicer[:, :, 15:16]:
        result = realigned(image)
        assert np.isfinite(values(result)).all()
        assert sizes(result.extra["motion"]).max() < 0.5


def test_a_long_run_is_streamed():
    nb.save(small_estimate().fieldmap, "field.nii")
    peaks, flags = [], ("--fieldmap", "field.nii", "-o", "out.nii", "--realign")
    for count in LENGTHS:
        scan = save_scan("run.nii", run_of(*[STILL] * count), "j-")
        peaks.append(peak_bytes("apply", scan, *flags))
    assert peaks[1] - peaks[0] < MAX_GROWTH_BYTES


def test_progress_shows_on_a_terminal_and_of_long_work_in_a_log():
    code = "from sucor_nipype import console as c; c.PATIENCE_SECONDS = 0\n"
    command = [sys.executable, "-c", code + "list(c.with_progress('ab', 2, 'correcting'))"]
    reader, terminal = pty.openpty()
    termios.tcsetwinsize(terminal, (24, 80))
    subprocess.run(command, stderr=terminal, check=True)
    assert re.search(rb"correcting: .* 0/2 .*volume", os.read(reader, 1000))
    assert subprocess.run(command, capture_output=True).stderr == b""
    command[2] = command[2].replace("PATIENCE_SECONDS", "LOG_SECONDS")
    assert b"correcting: volume 2 of 2\n" in subprocess.run(command, capture_output=True).stderr


def test_a_compressed_run_is_unpacked_once(monkeypatch):
    path = save_scan("bold.nii.gz", stack(*[small_pair()[0]] * 12), "j")
    stored_volumes, unpacked = ImageFile.stored_volumes, []

    def counted(series, path, indices):
        unpacked.append(0 if series.copy else max(indices, default=-1) + 1)
        return stored_volumes(series, path, indices)

    monkeypatch.setattr(ImageFile, "stored_volumes", counted)
    assert call("apply", path, "--realign", "-o", "out.nii") == 0
    assert 12 <= sum(unpacked) < 16  # the first volume is also read to tell its kind
