"""The manual's examples run, and it names every flag and interface field."""

import argparse
import os
import re
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import nibabel as nb
import pytest

import sucor_nipype
from sucor_nipype import interfaces, workflows
from sucor_nipype.cli.topup import TUNING
from tests.support import BIN, ROOT, Dataset, need, save_scan, small_pair, stack

PAGES = {path.name: path.read_text() for path in sorted((ROOT / "docs").glob("*.md"))}
PUBLIC = [
    f"{module.__name__}.{name}"
    for module in (sucor_nipype, interfaces, workflows)
    for name in module.__all__
    if name != "__version__"
]
EXAMPLE = re.compile(r"^```(sh|python)\n(.*?)^```", re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", [name for name, text in PAGES.items() if EXAMPLE.search(text)])
def test_the_examples_run(page):
    pa, ap = small_pair()
    for name, image, code in ("AP", ap, "j-"), ("PA", pa, "j"), ("bold", stack(ap, ap), "j-"):
        save_scan(f"{name}.nii.gz", image, code)
    nb.save(stack(ap, pa), "both.nii.gz")
    Path("acqparams.txt").write_text("0 -1 0 0.05\n0 1 0 0.05\n")
    Dataset("bids").add_subject()
    environment = os.environ | {"PATH": f"{BIN}:{os.environ['PATH']}"}
    for language, code in EXAMPLE.findall(PAGES[page]):
        command = ["bash", "-ec", code] if language == "sh" else [sys.executable, "-c", code]
        result = subprocess.run(command, env=environment, capture_output=True, text=True)
        assert result.returncode == 0, result.stderr


@pytest.mark.parametrize(
    "command", ["app", "estimate", "apply", "topup", "applytopup", "eddy", "as_fsl"]
)
def test_every_flag_is_in_the_manual(command):
    manual = "".join(PAGES.values())
    for action in import_module(f"sucor_nipype.cli.{command}").build_parser()._actions:
        listed = action.option_strings and action.help != argparse.SUPPRESS
        if listed and action.dest not in ("help", "version", *TUNING):
            assert any(flag in manual for flag in action.option_strings if flag.startswith("--")), (
                action.dest
            )


@pytest.mark.parametrize("name", interfaces.__all__)
def test_every_input_and_output_is_described(name):
    assert f"<!-- traits of {name} -->" in PAGES["api.md"]
    for spec in getattr(interfaces, name).input_spec, getattr(interfaces, name).output_spec:
        assert [name for name, trait in spec().items() if not trait.desc] == []


@pytest.mark.parametrize("name", PUBLIC)
def test_public_docstrings_follow_numpydoc(name):
    assert re.search(rf"^::: \S+\.{name.rpartition('.')[2]}$", PAGES["api.md"], re.MULTILINE)
    # Sections that are known and in order; each parameter described, and what is returned.
    checks = {"GL06", "GL07", "GL08", "SS01", "PR07", "RT01"}
    if name.rpartition(".")[2].islower():
        checks |= {"PR01", "PR02"}
    errors = need("numpydoc.validate").validate(name)["errors"]
    assert [message for code, message in errors if code in checks] == []
