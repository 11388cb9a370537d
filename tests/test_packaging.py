"""Installing the package, and the files that describe its container."""

import ast
import json
import os
import re
import shlex
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
import yaml
from packaging.requirements import Requirement

from sucor_nipype import __version__
from sucor_nipype.cli.app import build_parser
from tests.support import BIN, ROOT, Dataset, need, read_json, run_command

DESCRIPTOR = ROOT / "container/boutiques.json"
LAYERS = [
    "core",
    "transforms",
    "io",
    "fsl.formats",
    "fieldmaps",
    "motion",
    "qc",
    "pipeline",
    "reports",
    "fsl",
    "bids",
    "simulation",
    "interfaces",
    "workflows",
    "app",
    "cli",
]


def rank_of(parts):
    """The place among the layers of a module, by its name within the package; or None."""
    names = ".".join(parts[:2]), parts[0]
    return next((LAYERS.index(name) for name in names if name in LAYERS), None)


def test_the_image_has_every_dependency():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    locked, removed = (
        {line.partition("==")[0] for line in (ROOT / "container" / name).read_text().splitlines()}
        for name in ("requirements.lock", "unneeded.txt")
    )
    assert {Requirement(each).name for each in project["dependencies"]} <= locked - removed


def test_imports_point_one_way():
    package, backwards = ROOT / "sucor_nipype", []
    for path in package.glob("*/**/*.py"):
        parts = path.relative_to(package).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level:
                module = node.module.split(".") if node.module else []
                imported = rank_of([*parts[: -node.level], *module, node.names[0].name])
                if (imported or 0) > rank_of(parts):
                    backwards.append((path.name, node.module))
    assert backwards == []


def test_the_lock_satisfies_dependencies_that_have_only_lower_bounds():
    locked = dict(
        line.split("==") for line in (ROOT / "container/requirements.lock").read_text().split()
    )
    for text in tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]:
        requirement = Requirement(text)
        assert {specifier.operator for specifier in requirement.specifier} == {">="}
        assert locked[requirement.name] in requirement.specifier


def test_the_version_is_the_same_everywhere():
    assert yaml.safe_load((ROOT / "CITATION.cff").read_text())["version"] == __version__
    assert read_json(DESCRIPTOR)["tool-version"] == __version__


def test_the_dockerfile_passes_its_linter():
    result = run_command("hadolint", ROOT / "Dockerfile")
    assert result.returncode == 0, result.stdout


def test_the_descriptor_is_valid_and_the_app_takes_all_its_inputs():
    boutiques = need("boutiques")
    assert boutiques.validate(str(DESCRIPTOR)) in (None, "OK")
    samples = {"Flag": True, "Number": 2, "File": "a=j", "String": "a=j"}
    invocation = {}
    for item in read_json(DESCRIPTOR)["inputs"]:
        value = (
            "8G" if item["id"] == "mem" else item.get("value-choices", [samples[item["type"]]])[0]
        )
        invocation[item["id"]] = [value] if item.get("list") else value
    command = boutiques.execute(
        "simulate", str(DESCRIPTOR), "-i", json.dumps(invocation)
    ).shell_command
    parsed = build_parser().parse_args(shlex.split(command)[1:])
    assert (parsed.nprocs, parsed.jacobian, parsed.pe_dir) == (2, False, [("a", "j")])


def test_the_apptainer_script_passes_its_arguments_whole(tmp_path):
    # A stand-in for Apptainer that notes its own flags, then runs the entry point with the rest.
    (stand_in := tmp_path / "apptainer").write_text(
        f'#!/bin/sh\necho "$@" >flags\nshift 8\nexec {BIN}/sucor "$@"\n'
    )
    stand_in.chmod(0o755)
    Dataset("my bids").add_subject()
    command = [
        "bash",
        ROOT / "workflows/apptainer.sh",
        "my bids",
        "my out",
        "participant",
        "--dry-run",
    ]
    result = subprocess.run(
        command, env={"PATH": f"{tmp_path}:{os.defpath}"}, capture_output=True, text=True
    )
    assert "field pair" in result.stdout
    assert "my bids:ro" in Path("flags").read_text()


def run_demo(prefix):
    """With no environment at all, as under Apptainer's --cleanenv, and away from the checkout."""
    result = subprocess.run(
        [prefix / "bin/sucor-demo", "demo"], env={}, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stderr
    assert "pepolar: pass" in result.stdout


@pytest.mark.install
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_installed_package_runs_its_demo(tmp_path, source):
    target = f"git+{ROOT.as_uri()}"
    if source == "wheel":
        subprocess.run([sys.executable, "-m", "build", "--outdir", "dist", ROOT], check=True)
        (target,) = Path("dist").glob("*.whl")
    subprocess.run([sys.executable, "-m", "venv", "env"], check=True)
    subprocess.run(["env/bin/pip", "install", "--quiet", target], check=True)
    run_demo(tmp_path / "env")


@pytest.mark.install
def test_the_dockerfiles_install_steps_work_in_a_clean_environment(tmp_path):
    stage = (ROOT / "Dockerfile").read_text().split("\nFROM")[1].replace("\\\n", "")
    for keyword, rest in re.findall(r"^(COPY|RUN) (.*)", stage, re.MULTILINE):
        if keyword == "COPY":
            *sources, destination = rest.split()
            if destination.endswith("/"):
                Path(destination).mkdir(exist_ok=True)
            subprocess.run(
                ["cp", "-r", *(ROOT / source for source in sources), destination], check=True
            )
        else:
            script = rest.replace("/opt/sucor", str(tmp_path / "opt")).replace(
                "python ", f"{sys.executable} "
            )
            subprocess.run(script, shell=True, check=True)
    run_demo(tmp_path / "opt")
