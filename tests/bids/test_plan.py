"""Which scans pair, and what each pair corrects."""

import json
import os

import pytest

from sucor_nipype.bids.planner import plan_subject
from sucor_nipype.bids.selection import Selection, read_filters
from sucor_nipype.errors import SucorError
from sucor_nipype.options import Options
from tests.bids.support import PAIR, outline, plan, short, without_field
from tests.support import need

BOLD = "func/sub-01_task-rest_bold.nii.gz"


@pytest.mark.parametrize("entry", [BOLD, [BOLD], [f"bids::sub-01/{BOLD}"], f"sub-01/{BOLD}"])
def test_intended_for_in_every_spelling(dataset, entry):
    dataset.add_pair(IntendedFor=entry)
    dataset.add("func/task-rest_bold")
    dataset.add("func/task-other_bold")
    result = plan(dataset)
    assert outline(result) == {"auto00000": (PAIR, ["task-rest_bold"])}
    assert without_field(result) == ["task-other_bold"]
    assert "automatic id" not in str(result.estimates[0].warnings)
    dataset.add_pair("ses-2/")
    assert "automatic id" in plan(dataset).estimates[0].warnings[0]


def test_a_dangling_entry_and_its_unserved_scan_are_listed(dataset):
    dataset.add_pair(IntendedFor="func/sub-01_task-rets_bold.nii.gz")
    dataset.add("func/task-rest_bold")
    result = plan(dataset)
    assert "task-rets" in result.notes[0]
    assert without_field(result) == ["task-rest_bold"]


def test_metadata_and_bvals_are_inherited_and_the_lower_file_wins(dataset):
    for label, code in ("AP", "j-"), ("PA", "j"):
        dataset.add(
            f"dwi/dir-{label}_dwi",
            None,
            bvals=None,
            **({"TotalReadoutTime": 0.04} if label == "AP" else {}),
        )
        (dataset.root / f"dir-{label}_dwi.json").write_text(
            json.dumps({"PhaseEncodingDirection": code})
        )
    (dataset.root / "dwi.json").write_text('{"TotalReadoutTime": 0.07}')
    (dataset.root / "dwi.bval").write_text("5")
    (estimate,) = plan(dataset).estimates
    assert [source.scan.encoding.voxels_per_hz for source in estimate.sources] == [-0.04, 0.07]
    assert estimate.sources[0].scan.bvals.tolist() == [5]


def test_a_sessions_only_unlinked_pair_corrects_its_scans_and_says_so(dataset):
    dataset.add_pair()
    dataset.add("func/task-rest_bold")
    result = plan(dataset)
    assert outline(result) == {"auto00000": (PAIR, ["task-rest_bold"])}
    assert "No key says" in result.estimates[0].warnings[0]


def test_several_unlinked_pairs_are_not_guessed_at(dataset):
    for acquisition in "ab":
        dataset.add(f"fmap/acq-{acquisition}_dir-AP_epi", "j-")
        dataset.add(f"fmap/acq-{acquisition}_dir-PA_epi", "j")
    dataset.add("func/task-rest_bold")
    assert (len(plan(dataset).estimates), without_field(plan(dataset))) == (2, ["task-rest_bold"])
    assert "Several field maps fit" in plan(dataset).notes[0]


def test_polarities_that_list_different_targets_are_still_a_pair(dataset):
    dataset.add("fmap/dir-AP_epi", "j-", IntendedFor=BOLD)
    dataset.add("fmap/dir-PA_epi", "j")
    dataset.add("func/task-rest_bold", "j-")
    assert list(outline(plan(dataset)).values()) == [(PAIR, ["task-rest_bold"])]


@pytest.mark.parametrize("names", [("dir-AP", "dir-PA"), ("acq-AP", "acq-PA"), ("run-1", "run-2")])
def test_opposed_dwi_runs_need_no_keys(dataset, names):
    for name, code in zip(names, ("j-", "j"), strict=True):
        dataset.add(f"dwi/{name}_dwi", code)
    runs = [f"{name}_dwi" for name in names]
    assert list(outline(plan(dataset)).values()) == [(runs, runs)]


@pytest.mark.parametrize(
    "keys", [{"IntendedFor": BOLD}, {"B0FieldIdentifier": "b", "IntendedFor": BOLD}, {}]
)
def test_one_polarity_is_paired_with_an_opposite_target_whatever_its_label_says(dataset, keys):
    dataset.add("fmap/dir-AP_epi", "j", **keys)
    dataset.add("fmap/dir-PA_epi", "j", **keys)
    dataset.add("func/task-rest_bold", "j-")
    assert list(outline(plan(dataset)).values()) == [
        ([*PAIR, "task-rest_bold"], ["task-rest_bold"])
    ]


def test_a_group_that_shows_no_field_is_reported_and_the_rest_planned(dataset):
    dataset.add_subject()
    dataset.add("fmap/acq-x_dir-AP_epi", "j", B0FieldIdentifier="lonely")
    dataset.add("fmap/acq-x_dir-PA_epi", "j", B0FieldIdentifier="lonely")
    result = plan(dataset)
    assert list(outline(result)) == ["pair"]
    (problem,) = result.problems
    assert "acq-x_dir-AP_epi.nii.gz: has no scan of opposite polarity" in str(problem)


def test_polarity_is_never_taken_from_the_label_but_can_be_given(dataset):
    for label in ("AP", "PA"):
        dataset.add(f"fmap/dir-{label}_epi", None, PhaseEncodingAxis="j", TotalReadoutTime=0.05)
    result = plan(dataset)
    assert not result.estimates
    assert "lacks PhaseEncodingDirection" in str(result.problems[0])
    assert "--pe-dir sub-01_dir-AP_epi=j" in str(result.problems[0])
    assert outline(plan(dataset, pe_dirs={"dir-AP": "j-", "dir-PA": "j"})) == {
        "auto00000": (PAIR, [])
    }


def test_a_misnamed_reverse_scan_is_pointed_out(dataset):
    dataset.add("fmap/dir-PA_dwi")
    dataset.add("dwi/dir-AP_dwi", "j-")
    result = plan(dataset)
    assert "dir-PA_dwi.nii.gz was ignored" in result.notes[0]
    assert "_epi" in result.notes[0]
    assert without_field(result) == ["dir-AP_dwi"]


def test_identifiers_are_per_subject_and_sanitised(dataset):
    for subject in ("01", "02"):
        dataset.add_pair(subject=subject, B0FieldIdentifier=["pe<<1>>", "other/../x"])
        assert list(outline(plan(dataset, subject))) == ["pe1", "otherx"]


def test_colliding_identifiers_are_reported_and_neither_keeps_the_label(dataset):
    dataset.add_pair(B0FieldIdentifier=["a_1", "a1"])
    first, second = plan(dataset).estimates
    assert len({first.label, second.label, "a1"}) == 3
    assert "collides" in first.warnings[0]


def test_a_source_that_names_nothing_is_an_error(dataset):
    dataset.add_subject()
    dataset.add("func/task-other_bold", B0FieldSource="pear")
    assert "B0FieldSource 'pear'" in str(plan(dataset).problems[0])


@pytest.mark.parametrize("identifier", [None, "same"])
def test_each_session_gets_its_own_field_and_its_label_does_not_depend_on_filters(
    dataset, identifier
):
    for session in ("ses-1/", "ses-2/"):
        dataset.add_pair(session, B0FieldIdentifier=identifier)
        dataset.add(f"{session}func/task-rest_bold", B0FieldSource=identifier)
    both = plan(dataset)
    assert [{file.session for file in e.sources + both.targets_of(e)} for e in both.estimates] == [
        {"1"},
        {"2"},
    ]
    assert ("spans 2 sessions" in both.estimates[0].warnings[0]) == bool(identifier)
    for selection in {"sessions": ["ses-2"]}, {"filters": {"bold": {"session": "2"}}}:
        assert outline(plan(dataset, **selection)) == dict(list(outline(both).items())[1:])


def test_two_sbrefs_make_a_field(dataset):
    for label, code in ("AP", "j-"), ("PA", "j"):
        dataset.add(f"func/task-a_dir-{label}_sbref", code, B0FieldIdentifier="s")
        dataset.add(f"func/task-a_dir-{label}_bold", code, B0FieldSource="s")
    ((sources, targets),) = outline(plan(dataset)).values()
    assert sources == ["task-a_dir-AP_sbref", "task-a_dir-PA_sbref"]
    assert len(targets) == 4


def test_echoes_share_one_field_from_the_shortest_magnitude(dataset):
    names = [
        f"task-a_echo-{echo}_part-{part}_bold" for echo in (1, 2, 3) for part in ("mag", "phase")
    ]
    for number, name in enumerate(names):
        dataset.add(f"func/{name}", "j-", EchoTime=0.01 * (1 + number // 2))
    dataset.add("fmap/dir-PA_epi", IntendedFor=[f"func/sub-01_{name}.nii.gz" for name in names])
    result = plan(dataset)
    assert outline(result) == {"auto00000": (["dir-PA_epi", names[0]], names[::2])}
    assert len(result.uncorrected) == 3


def test_links_keep_their_names_and_other_subjects_are_not_opened(dataset, tmp_path):
    dataset.add_subject("01")
    dataset.add_subject("02")
    (annex := tmp_path / "annex").mkdir()
    for number, path in enumerate(sorted(dataset.root.glob("sub-*/*/*"))):
        path.rename(annex / str(number))
        path.symlink_to(annex / (str(number) if "sub-01" in path.name else "absent"))
    assert outline(plan(dataset)) == {"pair": (PAIR, ["task-rest_bold"])}
    assert not plan(dataset).problems
    assert "datalad get" in str(plan(dataset, "02").problems[0])


def test_filters_choose_by_entity(dataset, tmp_path):
    dataset.add_pair()
    for name in ("task-a_run-01", "task-a_run-02", "task-b_acq-x_run-01"):
        dataset.add(f"func/{name}_bold")
    (path := tmp_path / "filter.json").write_bytes(
        '{"bold": {"run": [1.0], "acquisition": null, "task": "*"}}'.encode("utf-16")
    )
    assert short(plan(dataset, filters=read_filters(path)).targets) == ["task-a_run-01_bold"]
    assert len(plan(dataset, filters=read_filters(path)).uncorrected) == 2
    path.write_text('{"bold": {"acq": "x"}}')
    with pytest.raises(SucorError, match="'acq' is not an entity"):
        read_filters(path)


def test_automatic_ids_are_those_of_sdcflows(dataset):
    for name in ("phasediff", "magnitude1", "magnitude2"):
        dataset.add(f"ses-1/fmap/{name}", None, EchoTime1=0.004, EchoTime2=0.006)
    for session in ("ses-1", "ses-2"):
        dataset.add(f"{session}/func/task-rest_bold", "j-")
        dataset.add_pair(
            f"{session}/", IntendedFor=f"{session}/func/sub-01_{session}_task-rest_bold.nii.gz"
        )
    dataset.add("ses-1/dwi/dwi", "j-")
    dataset.add("ses-1/fmap/acq-dwi_dir-PA_epi", IntendedFor="ses-1/dwi/sub-01_ses-1_dwi.nii.gz")
    need("sdcflows.fieldmaps").clear_registry()
    found = need("sdcflows.utils.wrangler").find_estimators(
        layout=need("bids").BIDSLayout(dataset.root), subject="01"
    )
    theirs = {
        e.bids_id.replace("_", ""): {os.path.basename(s.path) for s in e.sources} for e in found
    }
    ours = {e.label: {source.name for source in e.sources} for e in plan(dataset).estimates}
    assert len(ours) == 3
    assert ours.items() <= theirs.items()


def test_a_fallback_readout_beside_real_ones_is_warned_of(dataset):
    dataset.add_pair(readout=None)
    dataset.add("func/task-rest_bold", readout=0.05)
    options = Options(fallback_total_readout_time=0.1)
    result = plan_subject(dataset.root, "01", options, Selection())
    (estimate,) = result.estimates
    files = estimate.sources + result.targets
    assert [file.scan.encoding.readout_time for file in files] == [0.1, 0.1, 0.05]
    assert "mixed with real ones" in estimate.warnings[-1]
