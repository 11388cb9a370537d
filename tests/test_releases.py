"""What release 1.0.0 took and wrote still works."""

import csv
import inspect
import shutil
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import pytest

from tests.support import ROOT, call, ncc, read_json, values

SURFACE = read_json(ROOT / "tests/data/surface-1.0.0.json")


@pytest.mark.parametrize("command", SURFACE["commands"])
def test_every_flag_is_kept_with_its_choices(command):
    actions = import_module(f"sucor_nipype.cli.{command}").build_parser()._actions
    now = {flag: action for action in actions for flag in action.option_strings}
    for flag, (count, choices) in SURFACE["commands"][command].items():
        assert now[flag].nargs == count
        assert set(choices or ()) <= set(now[flag].choices or ())


def named(path):
    module, _, name = path.rpartition(".")
    return getattr(import_module(module), name)


@pytest.mark.parametrize("path", SURFACE["functions"])
def test_every_parameter_is_kept_in_its_place(path):
    parameters = inspect.signature(named(path)).parameters.values()
    now = [[p.name, p.kind.name, repr(p.default)] for p in parameters]
    then = SURFACE["functions"][path]
    assert [parameter for parameter in now if parameter in then] == then
    added = [p for p, described in zip(parameters, now, strict=True) if described not in then]
    assert all(p.kind is p.KEYWORD_ONLY and p.default is not p.empty for p in added)


@pytest.mark.parametrize("path", SURFACE["interfaces"])
def test_every_input_and_output_is_kept(path):
    inputs, outputs = SURFACE["interfaces"][path]
    assert set(inputs) <= set(named(path).input_spec().get())
    assert set(outputs) <= set(named(path).output_spec().get())


def test_a_script_written_against_it_runs():
    script = ROOT / "tests/data/script-1.0.0.py"
    result = subprocess.run([sys.executable, script], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


def test_format_1_derivatives_open_whole(data):
    shutil.copytree(data / "format_1", "old", copy_function=shutil.copyfile)
    for folder in Path("old"), *Path("old").glob("**/"):
        folder.chmod(0o755)

    def table():
        return list(
            csv.DictReader(Path("old/group_sucor.tsv").read_text().splitlines(), delimiter="\t")
        )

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
    assert all(figure.name in page for figure in data.glob("format_1/sub-siemens/figures/*"))
    assert "sucor-nipype 1.0.0" in page
