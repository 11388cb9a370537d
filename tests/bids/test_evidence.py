"""The rules of planning, each on the layouts that users have reported and on others like them."""

import json
from pathlib import Path

import numpy as np
import pytest

from sucor_nipype.bids.selection import read_filters
from tests.bids.support import PAIR, outline, plan, short, sources_by_target
from tests.support import (
    OPPOSED,
    acquire,
    call,
    error_of,
    read_json,
    scanner,
    small_estimate,
    small_pair,
    stack,
    values,
    with_data,
)

BOLD = "func/sub-01_task-rest_bold.nii.gz"
SHIMS = {"ShimSetting": [1, 2, 3]}, {"ShimSetting": [1, 20, 30]}


@pytest.mark.parametrize(
    "names",
    [
        ("acq-blip_dir-AP", "acq-blip_dir-PA", "acq-multishell_dir-AP"),
        ("dir-AP_run-1", "dir-PA_run-1", "dir-AP_run-2"),
        ("acq-b1000_dir-AP", "acq-b0_dir-PA", "acq-b2000_dir-AP"),
    ],
)
def test_every_dwi_run_of_a_session_gets_a_field(dataset, names):
    for name, code in zip(names, ("j-", "j", "j-"), strict=True):
        dataset.add(f"dwi/{name}_dwi", code)
    result = plan(dataset)
    assert set(sources_by_target(result)) == {f"{name}_dwi" for name in names}
    assert not result.uncorrected


@pytest.mark.parametrize("named", ["m0scan", "asl"])
def test_an_m0_pairs_with_an_m0_and_its_series_is_corrected_alike(dataset, named):
    ap = small_pair()[1]
    dataset.add("fmap/dir-PA_m0scan", IntendedFor=f"perf/sub-01_{named}.nii.gz")
    dataset.add("perf/m0scan", "j-", IntendedFor="perf/sub-01_asl.nii.gz")
    dataset.add("perf/asl", "j-", image=stack(*[with_data(ap, values(ap) / 5)] * 2))
    (dataset.root / "sub-01/perf/sub-01_aslcontext.tsv").write_text("volume_type\ncontrol\nlabel\n")
    assert list(outline(plan(dataset)).values()) == [
        (["dir-PA_m0scan", "m0scan"], ["asl", "m0scan"])
    ]
    assert call("app", "bids", "out", "participant", "--method", "ot", "--no-realign") == 0
    base = "out/sub-01/perf/sub-01_desc-preproc"
    series, m0 = values(f"{base}_asl.nii.gz"), values(f"{base}_m0scan.nii.gz")
    assert 5 * series[..., 1] == pytest.approx(m0, abs=0.01)
    assert "desc-preproc_asl.nii.gz" in str(read_json(f"{base}_m0scan.json")["IntendedFor"])
    assert Path(f"{base}_aslcontext.tsv").read_text() == "volume_type\ncontrol\nlabel\n"


@pytest.mark.parametrize("shims", [SHIMS, ({}, {})])
def test_opposed_dwi_runs_go_before_a_pair_that_names_no_target(dataset, shims):
    dataset.add_pair(**shims[0])
    runs = ["dir-AP_dwi", "dir-PA_dwi"]
    for name, code in zip(runs, ("j-", "j"), strict=True):
        dataset.add(f"dwi/{name}", code, **shims[1])
    assert sources_by_target(plan(dataset)) == dict.fromkeys(runs, runs)


def test_a_declared_pair_goes_before_opposed_runs_and_the_dry_run_says_why(dataset, capsys):
    dataset.add_pair(B0FieldIdentifier="b0")
    for label, code in ("AP", "j-"), ("PA", "j"):
        dataset.add(f"dwi/dir-{label}_dwi", code, B0FieldSource="b0")
    assert list(sources_by_target(plan(dataset)).values()) == [PAIR, PAIR]
    assert call("app", "bids", "out", "participant", "--dry-run") == 0
    assert capsys.readouterr().out.count("because its B0FieldSource names the field") == 2


@pytest.mark.parametrize(
    ("others", "target"),
    [
        (SHIMS, SHIMS[1]),
        (
            ({"AcquisitionTime": "10:00:00"}, {"AcquisitionTime": "10:40:00"}),
            {"AcquisitionTime": "10:45:10.5"},
        ),
    ],
)
def test_of_two_unlinked_pairs_the_more_alike_is_taken(dataset, others, target):
    for run, keys in enumerate(others, 1):
        dataset.add(f"fmap/dir-AP_run-{run}_epi", "j-", **keys)
        dataset.add(f"fmap/dir-PA_run-{run}_epi", "j", **keys)
    dataset.add("func/task-rest_bold", **target)
    result = plan(dataset)
    assert sources_by_target(result) == {"task-rest_bold": ["dir-AP_run-2_epi", "dir-PA_run-2_epi"]}
    assert "only" not in str(result.estimates[1].warnings[0])


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("kind", ["phases", "phasediff"])
def test_a_field_of_another_kind_is_passed_over(dataset, kind, order):
    dataset.add_pair(B0FieldIdentifier="pair")
    keys = {"B0FieldSource": ["pair", "other"][::order]}
    if kind == "phasediff":
        dataset.add("fmap/phasediff", None, B0FieldIdentifier="other")
        dataset.add("fmap/magnitude1", None, B0FieldIdentifier="other")
    else:
        keys["B0FieldIdentifier"] = "other"
    for part in "mag", "phase":
        dataset.add(f"func/task-a_part-{part}_bold", "j-", **keys)
    result = plan(dataset)
    assert outline(result) == {"pair": (PAIR, ["task-a_part-mag_bold"])}
    assert not result.problems


def test_a_cbv_run_is_corrected_and_an_unknown_series_is_listed(dataset):
    dataset.add_pair(B0FieldIdentifier="pair")
    for name in "func/task-a_cbv", "func/task-a_noRF", "dwi/ADC", "func/task-a_phase":
        dataset.add(name, B0FieldSource="pair")
    result = plan(dataset)
    assert outline(result) == {"pair": (PAIR, ["task-a_cbv"])}
    assert len(result.uncorrected) == 3


@pytest.mark.parametrize(
    ("entity", "labels"),
    [
        ("acq", ("mb4", "mb10")),
        ("acq", ("rest", "Task")),
        ("ses", ("a", "B")),
        ("ses", ("2", "10")),
    ],
)
def test_automatic_ids_are_in_pybids_order(dataset, entity, labels):
    for label in labels:
        folder, name = (f"ses-{label}/", "") if entity == "ses" else ("", f"acq-{label}_")
        bold = dataset.add(f"{folder}func/task-{label}_bold")
        intended = bold.relative_to(dataset.root / "sub-01").as_posix()
        for direction, code in zip(("PA", "AP"), OPPOSED, strict=True):
            dataset.add(f"{folder}fmap/{name}dir-{direction}_epi", code, IntendedFor=intended)
    found = {run.fmapid: run.files[0].entities["task"] for run in plan(dataset).runs}
    assert found == {"auto00000": labels[0], "auto00001": labels[1]}


@pytest.mark.parametrize("keys", [{"B0FieldIdentifier": "b"}, {}])
def test_a_readout_time_of_0_is_an_error_whose_remedy_gives_the_field(dataset, capsys, keys):
    flat = acquire(scanner(), "j", readout=0)
    dataset.add(
        "fmap/acq-synb0_epi", image=flat, readout=0, IntendedFor="dwi/sub-01_dwi.nii.gz", **keys
    )
    dataset.add("dwi/dwi", "j-")
    assert call("app", "bids", "out", "participant", "--nprocs", 1) == 1
    remedy = capsys.readouterr().err.partition("--undistorted ")[2].split()[0].rstrip(".")
    assert call("app", "bids", "out", "participant", "--nprocs", 1, "--undistorted", remedy) == 0
    (field,) = Path("out").rglob("*desc-preproc_fieldmap.nii.gz")
    gap = (values(field) - values(small_estimate().fieldmap))[values(small_estimate().mask) > 0]
    assert np.median(np.abs(gap)) < 2


def test_two_axes_with_one_polarity_each_make_a_field(dataset):
    for label, code in ("AP", "j-"), ("LR", "i"):
        dataset.add(f"dwi/dir-{label}_dwi", code, image=acquire(scanner(), code))
    assert call("app", "bids", "out", "participant", "--nprocs", 1) == 0
    (field,) = Path("out").rglob("*desc-preproc_fieldmap.nii.gz")
    assert np.median(np.abs(error_of(scanner(), field))) < 1.5
    assert len(list(Path("out/sub-01/dwi").glob("*_dwi.nii.gz"))) == 2


@pytest.mark.parametrize(
    ("conditions", "tasks"),
    [
        ({"task": "^re", "regex_search": True}, ["rest", "retino"]),
        ({"task": "ST$", "regex_search": True}, ["rest"]),
        ({"acquisition": "<Query.OPTIONAL: 3>"}, ["faces", "rest", "retino"]),
        ({"acquisition": "<Query.NONE: 1>"}, ["faces", "rest"]),
        ({"acquisition": "<Query.ANY: 2>"}, ["retino"]),
    ],
)
def test_filters_mean_what_they_do_in_fmriprep(dataset, conditions, tasks):
    dataset.add_pair()
    for name in "faces", "rest", "retino_acq-x":
        dataset.add(f"func/task-{name}_bold")
    Path("filter.json").write_text(json.dumps({"bold": conditions}))
    targets = plan(dataset, filters=read_filters(Path("filter.json"))).targets
    assert [file.entities["task"] for file in targets] == tasks


@pytest.mark.parametrize(("text", "encoding"), [("頭部表示ソ", "shift_jis"), ("許功蓋", "big5")])
def test_a_consoles_own_encoding_in_an_unused_key_is_read(dataset, text, encoding):
    sidecar = dataset.add_subject().with_suffix("").with_suffix(".json")
    keys = read_json(sidecar) | {"ProtocolName": text}
    sidecar.write_bytes(json.dumps(keys, ensure_ascii=False).encode(encoding))
    assert outline(plan(dataset)) == {"pair": (PAIR, ["task-rest_bold"])}


def test_sbrefs_beside_a_pair_bring_no_warning(dataset):
    dataset.add_subject()
    for label, code in ("AP", "j-"), ("PA", "j"):
        dataset.add(f"fmap/dir-{label}_sbref", code)
    result = plan(dataset)
    assert (result.notes, len(result.unused)) == ([], 2)


@pytest.mark.parametrize("named", ["bold", "sbref"])
def test_a_runs_sbref_is_the_source_in_its_place(dataset, named):
    dataset.add("fmap/dir-PA_epi", IntendedFor=BOLD.replace("bold", named))
    for suffix in "bold", "sbref":
        dataset.add(f"func/task-rest_{suffix}", "j-")
    assert sources_by_target(plan(dataset))["task-rest_bold"] == ["dir-PA_epi", "task-rest_sbref"]


def test_two_resolutions_are_two_fields(dataset):
    fine = scanner((48, 58, 40), 4.0)
    for label, code in ("AP", "j-"), ("PA", "j"):
        dataset.add(f"dwi/dir-{label}_run-1_dwi", code)
        dataset.add(f"dwi/dir-{label}_run-2_dwi", code, image=acquire(fine, code))
    for target, sources in sources_by_target(plan(dataset)).items():
        assert [name[7:] for name in sources] == [target[7:]] * 2


def test_a_useless_reverse_scan_does_not_sink_the_pair_beside_it(dataset):
    dataset.add_pair(IntendedFor=BOLD)
    dataset.add("fmap/dir-PA_run-2_epi", bvals=[1000], IntendedFor=BOLD)
    dataset.add("func/task-rest_bold")
    result = plan(dataset)
    assert short(result.estimates[0].sources) == PAIR
    assert "no b-value up to" in result.unused["sub-01_dir-PA_run-2_epi.nii.gz"]


def test_renaming_a_reverse_scan_as_told_gives_a_field(dataset):
    path = dataset.add("fmap/dir-PA_dwi")
    dataset.add("dwi/dir-AP_dwi", "j-")
    assert "must end in _epi" in plan(dataset).notes[0]
    for file in list(path.parent.iterdir()):
        file.rename(file.with_name(file.name.replace("_dwi", "_epi")))
    assert sources_by_target(plan(dataset)) == {"dir-AP_dwi": ["dir-PA_epi", "dir-AP_dwi"]}
