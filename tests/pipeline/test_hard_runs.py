"""Runs that tempt motion correction to invent motion or to hide it, and tables of unknown kind."""

import csv
from functools import cache
from pathlib import Path

import nibabel as nb
import numpy as np
import pytest

from sucor_nipype import estimate
from sucor_nipype.core.registration.contrast import register_contrasts
from sucor_nipype.core.space.image import Image
from sucor_nipype.core.space.rigid import rigid_parameters
from sucor_nipype.io.motion import PARAMETERS, read_motion
from tests.scanner import STILL
from tests.support import (
    OPPOSED,
    Dataset,
    acquire,
    call,
    flag_codes,
    ncc,
    read_json,
    rms,
    save_scan,
    scanner,
    stack,
    truth_of,
    values,
    with_data,
    with_the_pairs_shim,
)

NOD, TURN = (3, 0, 0, 0, 1.5, 1.8), (0, 1, -3, 1.8, -1, 0)
TABLE = Path("out_desc-motion_timeseries.tsv")


@cache
def machine():
    return scanner((54, 64, 40), 3.6)


@cache
def volume(motion=STILL, seed=0):
    return acquire(machine(), "j-", motion=motion, seed=seed)


def corrected(name, image, *flags, **keys):
    nb.save(with_data(volume(), truth_of(machine())[0]), "field.nii")
    scan = save_scan(f"sub-1_{name}.nii", image, "j-", **keys)
    return call("apply", scan, "--fieldmap", "field.nii", "-o", "out.nii", *flags)


def rows_of(path):
    return list(csv.DictReader(Path(path).read_text().splitlines(), delimiter="\t"))


def asl_signal(delay, labelled):
    """After saturation, white matter recovers first and fluid last: the contrast reverses."""
    head = machine().head
    t1 = 0.7 + 3 * np.square(head.t2w / head.t2w.max())
    perfusion = 0.008 * np.exp(-np.square((head.t2w - 0.75) / 0.15)) * head.brain
    return np.sqrt(head.t2w.clip(0)) * (1 - np.exp(-delay / t1)) - labelled * perfusion


def asl_series(delays, motions):
    Path("sub-1_aslcontext.tsv").write_text(
        "volume_type\n" + "control\nlabel\n" * (len(delays) // 2)
    )
    random, scan = np.random.default_rng(0), machine().distorted
    clean = [
        1000 * scan("j-", 0.05, motion, asl_signal(delay, number % 2))
        for number, (delay, motion) in enumerate(zip(delays, motions, strict=True))
    ]
    return with_data(volume(), np.abs(random.normal(np.stack(clean, axis=-1), 1.5)))


def differences():
    inside = values("out.nii")[:, :, 3:-3][truth_of(machine())[1][:, :, 3:-3]]
    return inside[:, ::2] - inside[:, 1::2]


def test_the_delays_of_asl_are_not_motion():
    delays = np.repeat([0.3, 0.7, 1.5, 2.5], 2).tolist() * 2
    series = asl_series(delays, [STILL] * 16)
    assert corrected("asl", series, PostLabelingDelay=delays) == 0
    plain = differences()
    assert corrected("asl", series, "--realign", PostLabelingDelay=delays) == 0
    assert max(map(rms, (differences() - plain).T)) < 1.5
    assert np.abs(read_motion(TABLE) * np.repeat([1, 50], 3)).max() < 0.2


def test_drift_does_not_stay_between_control_and_label():
    drift = [(0.1 * step, 0, 0, 0, 0, 0.1 * step) for step in range(-8, 8)]
    assert corrected("asl", asl_series([3] * 16, drift), "--realign") == 0
    steps = np.diff(read_motion(TABLE), axis=0)
    assert np.degrees(steps[::2, 3]).mean() == pytest.approx(0.1, abs=0.015)
    assert np.degrees(steps[1::2, 3]).mean() == pytest.approx(0.1, abs=0.015)


def test_an_asl_series_comes_out_where_its_m0_is():
    dataset = Dataset("bids")
    for label, code in zip(("PA", "AP"), OPPOSED, strict=True):
        dataset.add(
            f"fmap/dir-{label}_epi", code, image=acquire(machine(), code), B0FieldIdentifier="a"
        )
    m0 = acquire(machine(), "j-", signal=asl_signal(10, 0))
    dataset.add(
        "perf/m0scan", "j-", image=m0, B0FieldSource="a", IntendedFor="perf/sub-01_asl.nii.gz"
    )
    dataset.add("perf/asl", "j-", image=asl_series([1.5] * 4, [NOD] * 4), B0FieldSource="a")
    Path("sub-1_aslcontext.tsv").rename("bids/sub-01/perf/sub-01_aslcontext.tsv")
    assert call("app", "bids", "out", "participant", "--realign", "--nprocs", 1) == 0
    rows = read_motion(Path("out/sub-01/perf/sub-01_desc-motion_timeseries.tsv"))
    assert np.degrees(rows[:, 3]) == pytest.approx(3, abs=0.3)
    truth = machine().sample(asl_signal(1.5, 0))
    result = values("out/sub-01/perf/sub-01_desc-preproc_asl.nii.gz")[..., 0]
    assert ncc(result, truth) > max(0.97, ncc(result, machine().sample(asl_signal(1.5, 0), NOD)))


def test_an_m0_and_a_suppressed_volume_are_aligned_whatever_the_turn_between_them():
    random, errors = np.random.default_rng(0), []

    def image(delay, motion):
        clean = machine().sample(asl_signal(delay, 0), motion=motion)
        noisy = np.abs(random.normal(clean, 0.02 * np.percentile(clean, 90)))
        return Image(noisy.astype(np.float32), machine().affine)

    for delay in [0.8, 1.5, 2.5] * 7:
        motion = (*random.uniform(-3.5, 3.5, 3), *random.uniform(-2, 2, 3))
        found = register_contrasts(image(10, STILL), image(delay, motion))[0]
        errors.append(np.abs(np.degrees(rigid_parameters(found)[:3]) - motion[:3]).max())
    assert max(errors) < 0.3


def wrecked(seed):
    """The head jerks from slice to slice, and spin history darkens some."""
    random = np.random.default_rng(seed)
    poses = [values(volume(tuple(m))) for m in np.random.default_rng(0).normal(0, 6, (4, 6))]
    slices = [poses[random.integers(4)][..., k] * random.choice([0.4, 1, 1]) for k in range(40)]
    return with_data(volume(), np.stack(slices, axis=-1))


def test_wrecked_volumes_are_marked_everywhere_and_are_no_reference(capsys):
    dataset, still = Dataset("bids"), [volume(seed=seed) for seed in range(7)]
    keys = {"B0FieldIdentifier": "a", "B0FieldSource": "a", "RepetitionTime": 2}
    dataset.add(
        "func/task-a_dir-AP_bold",
        "j-",
        image=stack(wrecked(0), *still[:4], wrecked(1), *still[4:]),
        **keys,
    )
    dataset.add("func/task-a_dir-PA_bold", "j", image=acquire(machine(), "j"), **keys)
    assert call("app", "bids", "out", "participant", "--realign", "--nprocs", 1) == 0
    assert "could not be registered" in capsys.readouterr().out
    assert "could not be registered" in Path("out/sub-01.html").read_text()
    record = read_json(*Path("out").rglob("*preproc_fieldmap.json"))
    assert record["Targets"][0]["UnregisteredVolumes"] == [0, 5]
    assert {0, 5}.isdisjoint(record["Scans"][0]["Volumes"])
    assert "volumes_unregistered" in flag_codes(record)
    base = "out/sub-01/func/sub-01_task-a_dir-AP_desc-"
    motion, confounds = (rows_of(f"{base}{n}_timeseries.tsv") for n in ("motion", "confounds"))
    assert [n for n, row in enumerate(motion) if row["unregistered"] == "1"] == [0, 5]
    assert [row["framewise_displacement"] for row in motion] == [
        row["framewise_displacement"] for row in confounds
    ]
    assert min(float(confounds[n]["framewise_displacement"]) for n in (0, 5)) > 0.5
    assert ncc(values(f"{base}preproc_boldref.nii.gz"), machine().sample(machine().head.t2w)) > 0.97


def test_a_torn_volume_is_no_source():
    torn = np.where(np.arange(40) % 2, values(volume(NOD)), values(volume()))
    run = stack(with_data(volume(), torn), volume(seed=1), volume(seed=2))
    record = estimate([run, acquire(machine(), "j")], ["j-", "j"], 0.05).sidecar
    assert record["Scans"][0]["Volumes"] == [1, 2]


@pytest.mark.parametrize("slices", [1, 2, 3])
def test_a_thin_slab_does_not_spin(slices):
    run = stack(*map(volume, [STILL] * 4 + [NOD, TURN]))
    assert corrected("bold", run.slicer[:, :, 19 : 19 + slices], "--realign") == 0
    assert np.degrees(np.abs(read_motion(TABLE)[:, 3:]).max()) < 4.5


def test_gross_motion_is_flagged():
    assert (
        corrected("bold", stack(*map(volume, [STILL] * 4 + [(8, 0, 0, 9, 0, 6)])), "--realign") == 0
    )
    assert "Consider leaving it out" in read_json("out.json")["SucorCorrection"]["Reasons"][0]


FOREIGN = {
    "degrees": lambda rows: rows * np.repeat([1, 180 / np.pi], 3),
    "FSL's signs": lambda rows: rows * [1, -1, -1, 1, -1, -1],
    "another order": lambda rows: np.roll(rows, 3, axis=1),
}


def test_a_table_is_taken_only_if_its_meaning_is_known(capsys):
    run = stack(*map(volume, [STILL] * 4 + [NOD, TURN]))
    assert corrected("bold", run, "--realign") == 0
    rows, right = read_motion(TABLE), values("out.nii").copy()
    for name, change in (FOREIGN | {"ours": np.array}).items():
        np.savetxt(
            "bare.tsv", change(rows), "%.7f", "\t", header="\t".join(PARAMETERS), comments=""
        )
        assert corrected("bold", run, "--motion", "bare.tsv") == (name != "ours"), name
        assert ("use --realign" in capsys.readouterr().err) == (name != "ours")
    assert np.array_equal(values("out.nii"), right)
    np.savetxt(
        "fmriprep.tsv",
        rows[:, [0, *range(6)]],
        header=" ".join(["dvars", *PARAMETERS]),
        comments="",
    )
    assert corrected("bold", run, "--motion", "fmriprep.tsv") == 1
    assert "is a confounds table" in capsys.readouterr().err
    assert corrected("bold", run) == 0
    assert not TABLE.exists()


def test_a_table_of_release_1_2_0_keeps_its_meaning(data):
    (table,), (theirs,) = (
        data.glob(f"format_3/*/func/*{n}") for n in ("motion*.tsv", "bold.nii.gz")
    )
    (field,) = data.glob("format_3/*/fmap/*preproc_fieldmap.nii.gz")
    (raw,) = data.glob("bids/sub-siemens/func/*.nii.gz")
    assert (
        call(
            "apply",
            with_the_pairs_shim(raw),
            "--fieldmap",
            field,
            "--motion",
            table,
            "-o",
            "again.nii",
        )
        == 0
    )
    assert ncc(values("again.nii"), values(theirs)) > 0.9999


def test_echoes_of_unequal_length_are_each_realigned_with_a_word(capsys):
    dataset = Dataset("bids")
    dataset.add_pair(B0FieldIdentifier="a")
    for echo, count in (1, 4), (2, 3):
        image = stack(*[acquire(scanner(), "j-")] * count)
        dataset.add(f"func/task-a_echo-{echo}_bold", "j-", image=image, B0FieldSource="a")
    assert call("app", "bids", "out", "participant", "--realign", "--nprocs", 1) == 0
    assert "has 3 volumes and sub-01_task-a_echo-1_bold.nii.gz has 4" in capsys.readouterr().out
