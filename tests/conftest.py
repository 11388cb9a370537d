"""Fixtures: the real scans, and results that many tests share."""

import fcntl
import os
from pathlib import Path

import pytest

os.environ.setdefault("NIPYPE_NO_ET", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from tests.support import ROOT, run_command, unavailable


@pytest.fixture(scope="session")
def data():
    """Without the scans their tests skip, unless CI was told where they are."""
    named = os.environ.get("SUCOR_TEST_DATA")
    folder = Path(named or ROOT.parent / "shared/data").absolute()
    if not (folder / "pairs").is_dir():
        missing = unavailable if named not in (None, "", "none") else pytest.skip
        missing("it needs the reference scans; SUCOR_TEST_DATA names their folder")
    return folder


@pytest.fixture(scope="session")
def derivatives(data, tmp_path_factory):
    """The BIDS-App's output for the real dataset, made once for all workers."""
    shared = tmp_path_factory.getbasetemp()
    folder = (shared.parent if "PYTEST_XDIST_WORKER" in os.environ else shared) / "derivatives"
    with open(f"{folder}.lock", "w") as lock:
        fcntl.lockf(lock, fcntl.LOCK_EX)
        if not (folder / "group_sucor.html").exists():
            for level in ("participant", "group"):
                result = run_command("sucor", data / "bids", folder, level)
                assert result.returncode == 0, result.stderr
    return folder


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
