"""What the earlier releases took and wrote still works."""

import csv
import inspect
import json
import shutil
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import pytest

from sucor_nipype import __version__
from tests.support import ROOT, Dataset, call, ncc, read_json, values

RELEASES = {"1.0.0": "format_1", "1.1.0": "format_2", "1.2.0": "format_3"}


def public(kind):
    """Each name of a kind in each release, with what that release said of it."""
    surfaces = {v: read_json(ROOT / f"tests/data/surface-{v}.json")[kind] for v in RELEASES}
    found = [pytest.param(*i, id=f"{v}-{i[0]}") for v, s in surfaces.items() for i in s.items()]
    return pytest.mark.parametrize(("name", "then"), found)


@public("commands")
def test_every_flag_is_kept_with_its_choices(name, then):
    actions = import_module(f"sucor_nipype.cli.{name}").build_parser()._actions
    now = {flag: action for action in actions for flag in action.option_strings}
    for flag, (count, choices) in then.items():
        assert now[flag].nargs == count
        assert set(choices or ()) <= set(now[flag].choices or ())


def named(path):
    module, _, name = path.rpartition(".")
    return getattr(import_module(module), name)


@public("functions")
def test_every_parameter_is_kept_in_its_place(name, then):
    parameters = inspect.signature(named(name)).parameters.values()
    now = [[p.name, p.kind.name, repr(p.default)] for p in parameters]
    assert [parameter for parameter in now if parameter in then] == then
    added = [p for p, described in zip(parameters, now, strict=True) if described not in then]
    assert all(p.kind is p.KEYWORD_ONLY and p.default is not p.empty for p in added)


@public("interfaces")
def test_every_input_and_output_is_kept(name, then):
    inputs, outputs = then
    assert set(inputs) <= set(named(name).input_spec().get())
    assert set(outputs) <= set(named(name).output_spec().get())


@pytest.mark.parametrize("version", RELEASES)
def test_a_script_written_against_it_runs(version):
    script = ROOT / f"tests/data/script-{version}.py"
    result = subprocess.run([sys.executable, script], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


def table():
    return list(
        csv.DictReader(Path("old/group_sucor.tsv").read_text().splitlines(), delimiter="\t")
    )


@pytest.mark.parametrize(
    ("change", "raw", "mistaken"),
    [
        ({}, {"EchoTime": 0.089}, True),
        ({}, {}, True),
        ({}, {"EchoTime": 0.035, "ScanningSequence": "SE\\EP"}, True),
        ({}, {"EchoTime": 0.03}, False),
        ({"SignalConserved": True}, {}, False),
        ({"SucorVersion": "1.2.0"}, {}, False),
    ],
)
def test_the_group_level_points_out_spin_echoes_that_were_mistaken(change, raw, mistaken):
    sources = [f"bids:raw:{p.relative_to('bids')}" for p in Dataset("bids").add_pair(**raw)]
    record = read_json(ROOT / "tests/data/format-2_fieldmap.json")
    record |= {"Sources": sources, "SignalConserved": False, "Status": "pass", "Flags": []}
    Path("old/sub-01/fmap").mkdir(parents=True)
    path = Path("old/sub-01/fmap/sub-01_fmapid-a_desc-preproc_fieldmap.json")
    path.write_text(json.dumps(record | {"SucorVersion": "1.1.0"} | change))
    assert call("app", "bids", "old", "group") == 0
    verdict = ("check", "run_again") if mistaken else ("pass", "n/a")
    assert (table()[0]["status"], table()[0]["flags"]) == verdict


REALIGNED = {"Name": "sub-01_asl.nii.gz", "FramewiseDisplacementMm": 0.1}
LOST = {
    "Warnings": [
        "2 of its volumes are unlike the rest, and are taken to lie in the usual position."
    ]
}


@pytest.mark.parametrize(
    ("change", "target", "kind", "words"),
    [
        ({}, {}, "ND", "pass"),
        ({}, {}, "NORM", "normalised only one"),
        ({"Anatomy": "T1w.nii"}, {}, "ND", "anatomical image"),
        ({"Anatomy": "T1w.nii", "SucorVersion": "1.3.0"}, REALIGNED, "NORM", "pass"),
        ({}, REALIGNED, "ND", "changes of contrast"),
        ({}, LOST, "ND", "could not register"),
    ],
)
def test_the_group_level_points_out_what_release_1_2_0_got_wrong(change, target, kind, words):
    dataset = Dataset("bids")
    pair = dataset.add("fmap/dir-PA_epi", ImageType=["M", kind]), dataset.add("dwi/dwi", "j-")
    record = read_json(ROOT / "tests/data/format-3_fieldmap.json")
    record |= {"Sources": [f"bids:raw:{p.relative_to('bids')}" for p in pair], "Flags": []}
    record |= {"Status": "pass", "SucorVersion": "1.2.0", "Anatomy": None}
    record |= {"Targets": [record["Targets"][0] | target]} | change
    Path("old/sub-01/fmap").mkdir(parents=True)
    Path("old/sub-01/fmap/sub-01_fmapid-a_desc-preproc_fieldmap.json").write_text(
        json.dumps(record)
    )
    assert call("app", "bids", "old", "group") == 0
    (row,) = table()
    assert words in row["status" if words == "pass" else "reasons"]


def test_what_another_release_finished_is_run_again(monkeypatch, capsys):
    Dataset("bids").add_pair()
    skipped = []
    for version in "1.1.0", "1.1.0", __version__:
        monkeypatch.setattr("sucor_nipype.app.job.__version__", version)
        assert call("app", "bids", "out", "participant", "--nprocs", 1, "--method", "ot") == 0
        skipped.append("up to date" in capsys.readouterr().out)
    assert skipped == [False, True, False]


@pytest.mark.parametrize("version", RELEASES)
def test_its_derivatives_open_whole(data, version):
    shutil.copytree(data / RELEASES[version], "old", copy_function=shutil.copyfile)
    for folder in Path("old"), *Path("old").glob("**/"):
        folder.chmod(0o755)

    (before,) = table()
    assert call("app", data / "bids", "old", "group") == 0
    assert before.items() <= table()[0].items()

    (field,), (theirs,) = (Path("old").rglob(f"*preproc_{s}.nii.gz") for s in ("fieldmap", "bold"))
    (raw,) = data.glob("bids/sub-siemens/func/*.nii.gz")
    assert call("apply", raw, "--fieldmap", field, "-o", "again.nii.gz") == 0
    assert ncc(values("again.nii.gz"), values(theirs)) > 0.9999

    Path("dwi.json").write_text('{"bold": {"task": "none"}}')
    flags = "--participant-label", "siemens", "--bids-filter-file", "dwi.json", "--nprocs", 1
    assert call("app", data / "bids", "old", "participant", *flags) == 0
    page = Path("old/sub-siemens.html").read_text()
    assert all(
        figure.name in page for figure in data.glob(f"{RELEASES[version]}/sub-siemens/figures/*")
    )
    assert f"sucor-nipype {version}" in page
