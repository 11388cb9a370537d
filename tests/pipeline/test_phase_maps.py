"""Gradient-echo field maps: every form and scale, every route, and bad files."""

import json
import runpy
from functools import cache
from pathlib import Path

import nibabel as nb
import numpy as np
import pytest

from sucor_nipype import SucorError, apply, estimate
from sucor_nipype.bids.planner import plan_subject
from sucor_nipype.bids.selection import Selection
from sucor_nipype.interfaces import ApplySuCor, SuCor
from sucor_nipype.options import Options
from sucor_nipype.simulation import phantoms
from sucor_nipype.simulation.diffusion import halved
from sucor_nipype.simulation.kspace import Protocol, Session
from sucor_nipype.simulation.phase import gradient_echoes
from tests.support import (
    Dataset,
    call,
    flag_codes,
    ncc,
    need,
    read_json,
    reoriented,
    rms,
    run_command,
    save_scan,
    values,
    with_data,
)
from tests.workflows.test_fmriprep import corrected_by_fmriprep

GAP, MOTION = 0.00492, (1, -1, 1.5, 1.5, 1, -1)
TIMES = {"EchoTime1": 0.005, "EchoTime2": 0.005 + GAP}
BOLD = "func/sub-01_task-rest_bold.nii.gz"


@cache
def scanned():
    """A session, its map, which wraps above the sinuses, and a BOLD volume after a motion."""
    random = np.random.default_rng(1)
    session = Session(halved(phantoms.head(random)), (48, 56, 36), (4.0,) * 3, (0, 0, 12))
    bold = session.scan(Protocol(spin_echo=False, echo_time=0.03), "j-", 0.045, random, MOTION)
    measured = gradient_echoes(session, (0.005, 0.005 + GAP), 40, random)
    return session, measured, nb.Nifti1Image(bold, session.affine)


def saved(form="phasediff", base="sub-01", **keys):
    return scanned()[1].save(Path(base), form, **keys)


def in_memory(phase, **metadata):
    magnitude = with_data(scanned()[2], np.abs(scanned()[1].echoes[0]))
    return estimate([with_data(magnitude, phase)], magnitude=magnitude, metadata=metadata)


def radians():
    first, second = scanned()[1].echoes
    return np.angle(second * first.conj())


@cache
def plain():
    return in_memory(radians(), **TIMES)


def share_left(field, motion=(0,) * 6):
    truth, brain = scanned()[0].truth(motion)
    before, after = (
        np.abs(e - np.median(e)).mean() for e in (truth[brain], (field - truth)[brain])
    )
    return after / before


def assert_is_plain(field):
    assert rms((values(field) - values(plain().fieldmap))[values(plain().mask) > 0]) < 0.5


def test_the_field_is_unwrapped_and_near_the_truth():
    measures = plain().sidecar["Measures"]
    assert share_left(values(plain().fieldmap)) < 0.12
    assert measures["WrappedPercent"] > 0.5 and values(plain().fieldmap).max() > 0.7 / GAP
    assert (plain().sidecar["Status"], plain().sidecar["Method"]) == ("pass", "phase")


@pytest.mark.parametrize(
    ("form", "order"),
    [("phasediff", "LPS"), ("phase1", "SLA"), ("fieldmap", "PIR"), ("phase2", "RAS")],
)
def test_every_form_in_any_storage_gives_one_field(form, order):
    turn = nb.orientations.ornt_transform(*map(nb.orientations.axcodes2ornt, ("LAS", order)))
    saved(form.replace("2", "1"), order=turn)
    assert call("estimate", f"sub-01_{form}.nii.gz", "-o", "out", "--report") == 0
    field = reoriented(nb.load("out/fieldmap.nii.gz"), "j", "LAS")[0]
    assert share_left(values(field)) < 0.12
    assert "as it was measured" in Path("out/report.html").read_text()


@pytest.mark.parametrize(("cycle", "start"), [(4096, 0), (6283, -3141), (360, -180), (1, 0)])
def test_a_phase_may_have_any_makers_scale(cycle, start):
    stored = (radians() / (2 * np.pi) + 0.5) * cycle + start
    assert_is_plain(in_memory(np.floor(stored) if cycle > 1 else stored, **TIMES).fieldmap)


@pytest.mark.parametrize(("units", "hz"), [("Hz", 1), ("rad/s", 2 * np.pi), ("T", 1 / 42.577e6)])
def test_a_field_that_wraps_may_have_any_units(units, hz):
    assert_is_plain(in_memory(radians() / (2 * np.pi * GAP) * hz, Units=units).fieldmap)


@pytest.mark.parametrize("blank", [0, np.nan])
def test_a_masked_map_that_does_not_wrap_keeps_its_values(blank):
    field, brain = scanned()[0].truth()
    found = in_memory(np.where(brain, field + 300, blank), Units="Hz").fieldmap
    assert share_left(values(found)) < share_left(values(plain().fieldmap))


def test_a_phase_of_unknown_scale_or_of_noise_is_refused():
    smooth = np.where(values(plain().mask) > 0, 3 * values(plain().fieldmap), 0)
    with pytest.raises(SucorError, match="unknown scale"):
        in_memory(smooth, **TIMES)
    with pytest.raises(SucorError, match="only noise"):
        in_memory(np.random.default_rng(0).uniform(-np.pi, np.pi, smooth.shape), **TIMES)


def swap():
    one, other = Path("sub-01_phasediff.nii.gz"), Path("sub-01_magnitude1.nii.gz")
    first, second = one.read_bytes(), other.read_bytes()
    one.write_bytes(second), other.write_bytes(first)


def sidecar(**keys):
    return lambda: Path("sub-01_phasediff.json").write_text(json.dumps(keys))


FAULTS = {
    "phasediff.nii.gz: lacks EchoTime2": sidecar(EchoTime1=0.005),
    "no echo time in seconds": sidecar(EchoTime1=4.92, EchoTime2=7.38),
    "too close": sidecar(EchoTime1=0.005, EchoTime2=0.005),
    "has no magnitude1": Path("sub-01_magnitude1.nii.gz").unlink,
    "magnitude1.nii.gz: holds a phase": swap,
    "phasediff.nii.gz: holds a magnitude": lambda: nb.save(
        plain().corrected, "sub-01_phasediff.nii.gz"
    ),
    "not on the grid": lambda: nb.save(plain().corrected.slicer[1:], "sub-01_magnitude1.nii.gz"),
}


@pytest.mark.parametrize("words", FAULTS)
def test_a_faulty_map_gets_one_error_by_both_commands(words, capsys):
    path, scan = saved(), save_scan("bold.nii", scanned()[2], "j-", 0.045)
    FAULTS[words]()
    assert (
        call("estimate", path, "-o", "out")
        == call("apply", scan, "--fieldmap", path, "-o", "o.nii")
        == 1
    )
    lines = capsys.readouterr().err.splitlines()
    assert len(lines) == 2 and all(words in line for line in lines)
    assert not list(Path().glob("o*/*")) and not Path("o.nii").exists()


def test_every_route_gives_one_image_and_sdcflows_does_too():
    dataset = Dataset("bids")
    scan = dataset.add("func/task-rest_bold", "j-", image=scanned()[2], readout=0.045)
    path = saved(base="bids/sub-01/fmap/sub-01", IntendedFor=BOLD)
    assert call("app", "bids", "out", "participant") == 0
    assert call("apply", scan, "--fieldmap", path, "-o", "command.nii") == 0
    field = SuCor(in_files=str(path)).run().outputs
    node = ApplySuCor(in_file=scan, fieldmap=path).run().outputs
    written = Path("out/sub-01/func/sub-01_task-rest_desc-preproc_bold.nii.gz")
    for result in "command.nii", node.out_file, apply(nb.load(scan), nb.load(path), "j-", 0.045):
        assert rms(values(result) - values(written)) < 0.01
    assert share_left(values(node.out_fieldmap), MOTION) < 0.14
    keys = read_json(str(written).replace(".nii.gz", ".json"))
    assert (keys["SusceptibilityCorrection"], keys["SucorCorrection"]["Status"]) == ("gre", "pass")

    (coefficients,) = Path("out").rglob("*fmapid-auto00000_desc-coeff_fieldmap.nii.gz")
    assert np.array_equal(values(coefficients), values(field.out_coeff))
    brain, theirs = (
        scanned()[0].truth(MOTION)[1],
        corrected_by_fmriprep("bids", Path("out"), "01", scan)[1],
    )
    assert (
        ncc(theirs[brain], values(written)[brain])
        > 0.99
        > 0.9
        > ncc(values(scan)[brain], theirs[brain])
    )
    # sdcflows' own resampler drops a transform, so it is compared where the headers put the field.
    interface = need("sdcflows.interfaces.bspline").ApplyCoeffsField(
        in_data=str(scan), in_coeff=str(coefficients), pe_dir="j-", ro_time=0.045, jacobian=True
    )
    ours = apply(nb.load(scan), nb.load(path), "j-", 0.045, register=False)
    assert ncc(values(interface.run().outputs.out_corrected)[brain], values(ours)[brain]) > 0.99


def test_a_magnitude_with_no_detail_gives_no_false_shim():
    session, measured, bold = scanned()
    path, flat = saved(), session.voxel_means(session.phantom.region)
    outline = np.abs(measured.echoes[0]) * (1 - flat) + 700 * flat
    noise = np.random.default_rng(0).normal(0, 15, flat.shape)
    nb.save(with_data(bold, np.abs(outline + noise)), "sub-01_magnitude1.nii.gz")
    node = ApplySuCor(in_file=save_scan("a.nii", bold, "j-", 0.045), fieldmap=path).run().outputs
    assert share_left(values(node.out_fieldmap), MOTION) < 0.2


def test_the_run_decides_the_sign_and_whether_it_needs_the_map():
    path, bold = saved(), scanned()[2]
    right = apply(bold, nb.load(path), "j-", 0.045)
    nb.save(with_data(bold, -values(path)), path)
    assert (
        call("apply", save_scan("a.nii", bold, "j-", 0.045), "--fieldmap", path, "-o", "b.nii") == 0
    )
    assert flag_codes(read_json("b.json")["SucorCorrection"]) == {"labels_swapped"}
    assert ncc(values("b.nii"), values(right)) > 0.999
    done = save_scan("c.nii", with_data(bold, values(right)), "j-", 0.045)
    assert call("apply", done, "--fieldmap", path, "-o", "d.nii") == 0
    assert flag_codes(read_json("d.json")["SucorCorrection"]) == {"already_corrected"}
    assert rms(values("d.nii") - values(done)) < 0.01


@pytest.mark.parametrize(
    ("map_keys", "pair_keys", "broken", "expected"),
    [
        ({}, None, False, "phasediff"),
        ({}, {}, False, "epi"),
        ({"IntendedFor": BOLD}, {}, False, "phasediff"),
        ({"IntendedFor": BOLD}, {"IntendedFor": BOLD}, False, "epi"),
        ({"IntendedFor": BOLD}, {"IntendedFor": BOLD}, True, "epi"),
        ({}, {}, True, "epi"),
        ({"IntendedFor": BOLD}, {}, True, None),
        ({}, None, True, None),
    ],
)
def test_maps_are_ranked_and_a_broken_one_is_not_hidden(map_keys, pair_keys, broken, expected):
    dataset = Dataset("bids")
    dataset.add("func/task-rest_bold")
    dataset.add("anat/T1w", None)
    saved(base="bids/sub-01/fmap/sub-01", **map_keys, **({"EchoTime2": None} if broken else {}))
    if pair_keys is not None:
        dataset.add_pair(**pair_keys)
    plan = plan_subject(dataset.root.absolute(), "01", Options(), Selection())
    found = [plan.estimate_for(run).sources[0].suffix for run in plan.runs]
    assert found == ([expected] if expected else [])
    assert [p.cause for p in plan.problems] == ([] if expected else ["lacks EchoTime2"])


def test_the_reference_subjects_meet_their_targets_and_the_validator(data, monkeypatch):
    targets = {"siemens": (0.38, 0.41), "simdiff": (0.3, 0.17), "simphases": (0.31, 0.39)}
    targets["sim7t"] = 0.32, 0.23
    bids = data / "bids_fieldmaps"
    assert (
        call("app", bids, "out", "participant", "--nprocs", 1, "--participant-label", *targets) == 0
    )
    monkeypatch.syspath_prepend(data.parent)
    score = runpy.run_path(str(data.parent / "score_fieldmap.py"))["score_run"]
    for name, limits in targets.items():
        found = [*score(bids, name, Path("out")).values()]
        assert np.all(np.round(found, 2) <= limits), name
    need("bids_validator_deno")
    assert run_command("bids-validator-deno", "out").returncode == 0
