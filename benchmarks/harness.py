"""Timing whole processes in turn, and putting tables into the manual."""

from __future__ import annotations

import os
import re
import runpy
import shutil
import subprocess
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import cache
from multiprocessing import get_context
from pathlib import Path
from statistics import median
from typing import Any

import nibabel as nb
import numpy as np

from sucor_nipype.io.text import read_json

ROOT = Path(__file__).resolve().parents[1]
BIN = Path(sys.executable).parent
DATA = Path(os.environ.get("SUCOR_TEST_DATA", ROOT.parent / "shared/data")).absolute()
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
YARDSTICK = "cea0074"

Rows = Iterator[list[object]]
Command = Sequence[object]

# A child starts with its parent's peak memory, so a tiny process stands between.
LAUNCHER = """
import os, sys, time
start = time.perf_counter()
quiet = [(os.POSIX_SPAWN_DUP2, 2, 1)]
child = os.posix_spawnp(sys.argv[1], sys.argv[1:], os.environ, file_actions=quiet)
_, status, usage = os.wait4(child, 0)
print(time.perf_counter() - start, usage.ru_utime, usage.ru_stime, usage.ru_maxrss / 1024)
sys.exit(bool(status))
"""


@dataclass(frozen=True)
class Cost:
    wall: float
    user: float
    system: float
    megabytes: float

    @property
    def cpu(self) -> float:
        return self.user + self.system


def run(command: Command) -> str:
    """Run a command on one thread, and give what it printed."""
    words = [*map(str, command)]
    result = subprocess.run(words, env=os.environ | ONE_THREAD, capture_output=True, text=True)
    if result.returncode:
        raise RuntimeError(f"{words} failed:\n{result.stderr}")
    return result.stdout


def measure(command: Command) -> Cost:
    """Run a command, with the folder ``out`` cleared for it."""
    shutil.rmtree("out", ignore_errors=True)
    Path("out").mkdir()
    return Cost(*map(float, run([sys.executable, "-S", "-c", LAUNCHER, *command]).split()))


def alternate(commands: Mapping[str, Command], rounds: int) -> dict[str, Cost]:
    """Each command's median cost. They take turns, so that a busy moment slows all alike."""
    runs = [[measure(command) for command in commands.values()] for _ in range(rounds)]
    return {
        name: Cost(*(median(getattr(cost, part) for cost in costs) for part in vars(costs[0])))
        for name, costs in zip(commands, zip(*runs, strict=True), strict=True)
    }


def yardstick_command() -> Command:
    """The `sucor-estimate` that was timed beside eddy, by which eddy's time is scaled."""
    if not (folder := Path("yardstick").absolute()).exists():
        folder.mkdir()
        archive = subprocess.check_output(["git", "-C", ROOT, "archive", YARDSTICK, "sucor_nipype"])
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        subprocess.run([sys.executable, "-m", "compileall", "-q", folder], check=True)
    return ["env", f"PYTHONPATH={folder}", BIN / "sucor-estimate"]


def scan_paths(case: str, prefix: str = "") -> list[Path]:
    return [DATA / "pairs" / case / f"{prefix}{name}.nii.gz" for name in ("pos", "neg")]


def load_case(case: str, prefix: str = "") -> tuple[list[Any], list[str], list[float]]:
    """The arguments of `estimate` for a reference case."""
    paths = scan_paths(case, prefix)
    sidecars = [read_json(path.with_suffix("").with_suffix(".json")) for path in paths]
    directions, times = (
        [s[key] for s in sidecars] for key in ("PhaseEncodingDirection", "TotalReadoutTime")
    )
    return [nb.load(path) for path in paths], directions, times


@cache
def peers() -> dict[str, Any]:
    return read_json(DATA / "peers.json")


def score(case: str, *fieldmaps: nb.Nifti1Image) -> dict[str, float]:
    scorer = runpy.run_path(str(DATA.parent / "score.py"))["score"]
    return scorer(DATA / "pairs" / case, *(field.get_fdata() for field in fieldmaps))


def as_table(rows: Iterable[Sequence[object]]) -> str:
    head, *body = ("| " + " | ".join(map(str, row)) + " |" for row in rows)
    return "\n".join([head, "|---" * (head.count("|") - 1) + "|", *body])


def write_table(name: str, table: str) -> None:
    """Replace what stands between ``<!-- name -->`` and ``<!-- end -->``, if the manual has it."""
    pattern = re.compile(rf"(?<=<!-- {name} -->\n).*?(?=<!-- end -->)", re.DOTALL)
    for page in (page for page in (ROOT / "docs").glob("*.md") if pattern.search(page.read_text())):
        page.write_text(pattern.sub(f"\n{table}\n\n", page.read_text(), count=1))


def in_parallel(work: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
    """For draws whose time is not measured."""
    os.environ.update(ONE_THREAD, PYTHONWARNINGS="ignore::UserWarning")
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        return list(pool.map(work, items))


def median_and_worst(values: Sequence[float], digits: int = 2) -> str:
    return f"{np.median(values):.{digits}f}, {max(values):.{digits}f}"


def count(flags: Sequence[bool]) -> str:
    return f"{sum(flags)} of {len(flags)}"
