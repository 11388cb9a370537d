"""Fixtures: the real scans, and results that many tests share."""

import fcntl
import os
import warnings
from collections import Counter
from contextlib import contextmanager
from pathlib import Path

import pytest

os.environ.setdefault("NIPYPE_NO_ET", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from tests.support import ROOT, run_command, unavailable

WARN = warnings.warn


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    seen = Counter()
    for item in items:
        if mark := item.get_closest_marker("slow_after"):
            seen[item.function] += 1
            if seen[item.function] > mark.args[0]:
                item.add_marker("slow")


@pytest.fixture(scope="session")
def data():
    """Without the scans their tests skip, unless CI was told where they are."""
    named = os.environ.get("SUCOR_TEST_DATA")
    folder = Path(named or ROOT.parent / "shared/data").absolute()
    if not (folder / "pairs").is_dir():
        missing = unavailable if named not in (None, "", "none") else pytest.skip
        missing("it needs the reference scans; SUCOR_TEST_DATA names their folder")
    return folder


@contextmanager
def for_all_workers(tmp_path_factory, name):
    shared = tmp_path_factory.getbasetemp()
    folder = (shared.parent if "PYTEST_XDIST_WORKER" in os.environ else shared) / name
    with open(f"{folder}.lock", "w") as lock:
        fcntl.lockf(lock, fcntl.LOCK_EX)
        yield folder


@pytest.fixture(scope="session")
def demo(tmp_path_factory):
    """The demo's folder, with what it printed in ``said.txt``."""
    with for_all_workers(tmp_path_factory, "demo") as folder:
        if not (folder / "said.txt").exists():
            result = run_command("sucor-demo", folder)
            assert result.returncode == 0, result.stderr
            (folder / "said.txt").write_text(result.stdout)
    return folder


@pytest.fixture(scope="session")
def derivatives(data, tmp_path_factory):
    """The BIDS-App's output for the real dataset."""
    with for_all_workers(tmp_path_factory, "derivatives") as folder:
        if not (folder / "group_sucor.html").exists():
            for level in ("participant", "group"):
                result = run_command("sucor", data / "bids", folder, level)
                assert result.returncode == 0, result.stderr
    return folder


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(warnings, "warn", WARN)  # fMRIPrep replaces it as it is imported
