"""Fields from anatomy: which runs get one, from which image, and what is written."""

import shutil
from pathlib import Path

import nibabel as nb
import numpy as np
import pytest

from sucor_nipype.bids.planner import plan_subject
from sucor_nipype.bids.selection import Selection
from sucor_nipype.interfaces import SuCor
from sucor_nipype.options import Options
from tests.support import (
    Dataset,
    call,
    ncc,
    read_json,
    run_command,
    scanner,
    small_pair,
    values,
    with_data,
)


def planned(from_anatomy):
    return plan_subject(
        Path("bids").absolute(), "01", Options(), Selection(from_anatomy=from_anatomy)
    )


def test_it_serves_only_what_no_pair_serves_and_prefers_a_whole_t2w():
    dataset = Dataset("bids")
    dataset.add_subject()
    for name in "func/task-b_sbref", "func/task-b_echo-1_bold", "func/task-b_echo-2_bold":
        dataset.add(name)
    dataset.add("anat/T1w", None)
    dataset.add("anat/acq-slab_T2w", None, image=small_pair()[0].slicer[:, :, :8])

    plain = planned(False)
    assert [estimate.label for estimate in plain.estimates] == ["pair"]
    (bare,) = (run for run in plain.runs if run.fmapid is None)
    assert ["--no-from-anatomy" in reason for reason in bare.reasons.values()] == [True] * 3

    pair, single = (plan := planned(True)).estimates
    assert (pair.anatomy, len(plan.targets_of(pair))) == (None, 1)
    assert (single.sources[0].suffix, single.anatomy.suffix, len(plan.targets_of(single))) == (
        "sbref",
        "T1w",
        3,
    )
    dataset.add("anat/T2w", None)
    assert planned(True).estimates[1].anatomy.name == "sub-01_T2w.nii.gz"


def test_runs_of_one_protocol_share_a_fit_and_only_the_pe_axis_is_needed():
    dataset = Dataset("bids")
    for task in "ab":
        dataset.add(f"func/task-{task}_bold")
    assert "no readable T1w" in str(planned(True).runs[0].reasons.values())
    dataset.add("anat/T1w", None)
    dataset.add("func/task-c_bold", readout=0.03)
    dataset.add("func/task-d_bold", None, PhaseEncodingAxis="j")
    dataset.add("func/task-e_bold", None)
    plan = planned(True)
    assert not plan.problems
    labels = [f"anatfunctask{task}" for task in "aacd"]
    assert [run.fmapid for run in plan.runs] == [*labels, None]


@pytest.mark.slow
def test_the_real_subject_without_its_pairs(data):
    for part in "anat", "func":
        shutil.copytree(data / "bids/sub-siemens" / part, f"bids/sub-siemens/{part}")
    for level in "participant", "group":
        assert call("app", "bids", "out", level, "--nprocs", 1) == 0
    assert run_command("bids-validator-deno", "out").returncode == 0
    page = Path("out/sub-siemens.html").read_text()
    assert all(words in page for words in ("weaker than a pair", "no proof", "less exact"))
    assert "Mutual information" not in page
    assert "\tanatomy\t" in Path("out/group_sucor.tsv").read_text()

    (field,), (bold,), (raw,) = (
        list(Path().glob(pattern))
        for pattern in (
            "out/*/fmap/*preproc_fieldmap.nii.gz",
            "out/*/func/*_bold.nii.gz",
            "bids/*/func/*.gz",
        )
    )
    assert "T1w" in read_json(str(field).replace(".nii.gz", ".json"))["Sources"][1]
    assert call("apply", raw, "--fieldmap", field, "--realign", "-o", "again.nii") == 0
    assert ncc(values("again.nii"), values(bold)) > 0.999
    measured = data / "anatomy/one_siemens/reference_hz.nii.gz"
    assert call("apply", raw, "--fieldmap", measured, "--realign", "-o", "right.nii") == 0
    assert ncc(values("right.nii"), values(bold)) > ncc(values("right.nii"), values(raw))


def test_the_interface_writes_the_usual_outputs(data):
    case = data / "anatomy/one_uih"
    interface = SuCor(in_files=[case / "epi.nii.gz"], anatomy=case / "T1w.nii.gz", save_warps=True)
    outputs = interface.run().outputs
    (warp,), field = outputs.itk_warps, values(outputs.out_fieldmap)
    millimetres = np.linalg.norm(values(warp), axis=-1)[..., 0]
    assert np.allclose(millimetres, np.abs(field) * 0.021 * 3.5, atol=1e-3)
    assert nb.load(outputs.out_coeff).ndim == 3


def test_the_image_is_the_named_one_or_the_sessions_own_or_the_nearest_and_the_plan_says_so(capsys):
    dataset = Dataset("bids")
    dataset.add("ses-4/func/task-a_bold", B0FieldSource="mine")
    candidates = [
        ("ses-1/anat/T2w", {}, "nearest"),
        ("ses-5/anat/UNIT1", {}, "nearest"),
        ("ses-4/anat/T1w", {}, "same session"),
        ("ses-2/anat/T1w", {"B0FieldIdentifier": "mine"}, "names it"),
    ]
    dataset.add("ses-4/anat/acq-neck_T2w", None, BodyPartExamined="CSPINE")
    for name, keys, why in candidates:
        path = dataset.add(name, None, **keys)
        assert planned(True).estimates[0].anatomy.name == path.name
        call("app", "bids", "out", "participant", "--from-anatomy", "--dry-run")
        said = capsys.readouterr().out
        assert why in said
        assert ("of another session" in said) == ("ses-4" not in name)


@pytest.mark.slow
def test_it_does_not_hide_a_pair_that_could_have_served(capsys):
    dataset = Dataset("bids")
    dataset.add_pair(B0FieldIdentifier="pair")
    dataset.add("func/task-autobio_bold")
    dataset.add(
        "anat/T1w", None, image=with_data(small_pair()[0], scanner().sample(scanner().head.t1w))
    )
    assert call("app", "bids", "out", "participant", "--from-anatomy", "--nprocs", 1) == 0
    assert "B0FieldSource" in capsys.readouterr().out
    record = read_json(*Path("out").rglob("*anat*preproc_fieldmap.json"))
    assert record["B0FieldIdentifier"] == "anatfunctaskautobio"
    assert call("app", "bids", "out", "participant", "--no-from-anatomy", "--overwrite") == 0
    assert not [*Path("out/sub-01").rglob("*fmapid-anat*")]
