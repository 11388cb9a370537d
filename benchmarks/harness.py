"""Timing whole processes, and putting tables into the manual."""

from __future__ import annotations

import os
import re
import runpy
import subprocess
import sys
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import nibabel as nb

from sucor_nipype.io.text import read_json

ROOT = Path(__file__).resolve().parents[1]
BIN = Path(sys.executable).parent
DATA = Path(os.environ.get("SUCOR_TEST_DATA", ROOT.parent / "shared/data")).absolute()
CASES = ("siemens", "canon", "ge", "phantom", "sim_hcp", "sim_motion", "sim_unequal")
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")

# A child starts with its parent's peak memory, so a tiny process stands between.
LAUNCHER = """
import os, sys, time
start = time.perf_counter()
quiet = [(os.POSIX_SPAWN_DUP2, 2, 1)]
child = os.posix_spawn(sys.argv[1], sys.argv[1:], os.environ, file_actions=quiet)
_, status, usage = os.wait4(child, 0)
print(time.perf_counter() - start, usage.ru_utime, usage.ru_maxrss / 1024)
sys.exit(bool(status))
"""


@dataclass(frozen=True)
class Cost:
    wall: float
    user: float
    megabytes: float


def measure(*command: object, repeats: int = 1) -> Cost:
    """The cost of the run with the median wall time."""
    costs = []
    for _ in range(repeats):
        launch = [sys.executable, "-S", "-c", LAUNCHER, *map(str, command)]
        result = subprocess.run(launch, env=os.environ | ONE_THREAD, capture_output=True, text=True)
        if result.returncode:
            raise SystemExit(f"{command} failed:\n{result.stderr}")
        costs.append(Cost(*map(float, result.stdout.split())))
    return sorted(costs, key=lambda cost: cost.wall)[repeats // 2]


def scan_paths(case: str) -> list[Path]:
    return [DATA / "pairs" / case / f"{name}.nii.gz" for name in ("pos", "neg")]


def load_case(case: str) -> tuple[list[Any], list[str], list[float]]:
    """The arguments of `estimate` for a reference case."""
    sidecars = [read_json(DATA / "pairs" / case / f"{name}.json") for name in ("pos", "neg")]
    directions, times = (
        [s[key] for s in sidecars] for key in ("PhaseEncodingDirection", "TotalReadoutTime")
    )
    return [nb.load(path) for path in scan_paths(case)], directions, times


@cache
def peers() -> dict[str, Any]:
    return read_json(DATA / "peers.json")


def score(case: str, fieldmap: nb.Nifti1Image) -> dict[str, float]:
    return runpy.run_path(str(DATA.parent / "score.py"))["score"](
        DATA / "pairs" / case, fieldmap.get_fdata()
    )


def write_table(name: str, rows: Iterable[Sequence[object]]) -> None:
    """Replace what stands between ``<!-- name -->`` and ``<!-- end -->`` in the manual."""
    head, *body = ("| " + " | ".join(map(str, row)) + " |" for row in rows)
    table = "\n".join([head, "|---" * (head.count("|") - 1) + "|", *body])
    print(table, end="\n\n", flush=True)
    pattern = re.compile(rf"(?<=<!-- {name} -->\n).*?(?=<!-- end -->)", re.DOTALL)
    (page,) = (page for page in (ROOT / "docs").glob("*.md") if pattern.search(page.read_text()))
    page.write_text(pattern.sub(f"\n{table}\n\n", page.read_text(), count=1))
