"""The manual's examples run, and it names every flag and interface field."""

import os
import re
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import nibabel as nb
import pytest

from sucor_nipype import interfaces
from sucor_nipype.cli.topup import TUNING
from tests.support import BIN, ROOT, Dataset, save_scan, small_pair, stack

PAGES = {path.name: path.read_text() for path in sorted((ROOT / "docs").glob("*.md"))}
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


@pytest.mark.parametrize("command", ["app", "estimate", "apply", "topup", "applytopup", "as_fsl"])
def test_every_flag_is_in_the_manual(command):
    manual = "".join(PAGES.values())
    for action in import_module(f"sucor_nipype.cli.{command}").build_parser()._actions:
        if action.option_strings and action.dest not in ("help", "version", *TUNING):
            assert any(flag in manual for flag in action.option_strings if flag.startswith("--")), (
                action.dest
            )


@pytest.mark.parametrize("interface", interfaces.__all__)
def test_every_output_is_in_the_manual(interface):
    for name in getattr(interfaces, interface).output_spec().get():
        assert f"`{name}`" in PAGES["python.md"] + PAGES["qsiprep.md"]
