"""The worst case on standard protocols, beside the releases. It needs nothing but the clone."""

from __future__ import annotations

import hashlib
import json
import os
import pickle
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from itertools import product
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple, TypeVar

import nibabel as nb
import numpy as np

from sucor_nipype.simulation.cases import Case
from sucor_nipype.simulation.protocols import PROTOCOLS, scan_protocol

from .harness import BIN, LAST_RELEASE, ONE_THREAD, RELEASES, ROOT, Command, Rows, released, run

# No constant was chosen on these seeds.
SEEDS = range(1000, 1010)
SIMULATOR = [ROOT / f"sucor_nipype/simulation/{n}.py" for n in ("protocols", "phantoms", "kspace")]
TODAY = {method: [BIN / "sucor-estimate", "--method", method] for method in ("refined", "ot")}

Result = TypeVar("Result")


class Outcome(NamedTuple):
    """Shares of the error that are left, and the percentages over 2 mm off: true and foreseen."""

    left: float
    hot_left: float
    misplaced: float
    foreseen: float | None
    passed: bool


def outcome(command: Command, case: Case) -> Outcome:
    with TemporaryDirectory() as name:
        scans = [Path(name, f"{stem}.nii") for stem in ("first", "second")]
        for image, path in zip(case.images, scans, strict=True):
            nb.save(image, path)
        encoding = "--pe-dir", *case.directions, "--readout-time", *case.readout_times
        run([*command, *scans, *encoding, "-o", name, "--nthreads", 1])
        field = nb.load(Path(name, "fieldmap.nii.gz")).get_fdata()
        record = json.loads(Path(name, "sucor.json").read_text())
    foreseen = record["Measures"].get("MisplacedPercent")
    shares = case.left(field), case.left(field, hottest=0.1)
    return Outcome(*shares, case.misplaced_percent(field), foreseen, record["Status"] == "pass")


def kept(name: str, make: Callable[[], Result]) -> Result:
    """Scans and the releases' results are slow to make, and change only with the simulator."""
    version = hashlib.sha256(b"".join(path.read_bytes() for path in SIMULATOR)).hexdigest()[:12]
    if not (path := ROOT / "build/protocols" / version / name).exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        (partial_path := path.with_name(f"{name}.part")).write_bytes(pickle.dumps(make()))
        partial_path.rename(path)
    return pickle.loads(path.read_bytes())


def one_draw(commands: dict[str, Command], draw: tuple[str, int]) -> dict[str, Outcome]:
    name = "-".join(map(str, draw))
    case, found = kept(name, partial(scan_protocol, *draw)), {}
    for tool, command in commands.items():
        make = partial(outcome, command, case)
        found[tool] = kept(f"{name}-{tool}", make) if tool in RELEASES else make()
    print(name, *(f"{tool} {found[tool].left:.3f}" for tool in found), file=sys.stderr, flush=True)
    return found


@cache
def outcomes(*tools: str) -> dict[str, list[dict[str, Outcome]]]:
    """For each protocol and seed, the outcome of some releases or of today's methods."""
    commands = {tool: TODAY.get(tool) or released("sucor-estimate", tool) for tool in tools}
    os.environ.update(ONE_THREAD)
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        found = pool.map(partial(one_draw, commands), product(PROTOCOLS, SEEDS))
        return {name: [next(found) for _ in SEEDS] for name in PROTOCOLS}


def median_and_worst(values: Sequence[float], digits: int) -> str:
    return f"{np.median(values):.{digits}f}, {max(values):.{digits}f}"


def worst_cases() -> Rows:
    yield [
        *("Protocol", "Code", "Share left", "In the most displaced tenth", "Over 2 mm off (%)"),
        *("Pass", "Worst ratio to the better release"),
    ]
    for name, draws in outcomes("refined", *RELEASES).items():
        ratio = max(d["refined"].left / min(d[tool].left for tool in RELEASES) for d in draws)
        for tool in "refined", LAST_RELEASE:
            left, hot_left, misplaced, _, passed = zip(*(d[tool] for d in draws), strict=True)
            figures = map(median_and_worst, (left, hot_left, misplaced), (2, 2, 1))
            labels = [f"`{name}`", "today", f"{ratio:.2f}"] if tool in TODAY else ["", tool, ""]
            yield [*labels[:2], *figures, f"{sum(passed)} of {len(draws)}", labels[2]]
