"""The worst case on standard protocols. It needs nothing but the clone."""

from __future__ import annotations

import hashlib
import json
import pickle
import sys
from collections.abc import Callable
from functools import cache, partial
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple, TypeVar

import nibabel as nb

from sucor_nipype.simulation.cases import Case
from sucor_nipype.simulation.protocols import PROTOCOLS, scan_protocol, with_unequal_bias

from .harness import (
    BIN,
    ROOT,
    Command,
    Rows,
    count,
    in_parallel,
    median_and_worst,
    run,
)

# No constant was chosen on these seeds.
SEEDS = range(1000, 1010)
# Of a receive array's field: a real coil's is 1.
POWERS = (0.5, 1, 1.5)
SIMULATOR = sorted((ROOT / "sucor_nipype/simulation").glob("*.py"))
COMMANDS = {method: [BIN / "sucor-estimate", "--method", method] for method in ("refined", "ot")}

Result = TypeVar("Result")


class Outcome(NamedTuple):
    """Shares of the error that are left, and the percentages over 2 mm off: true and predicted."""

    left: float
    hot_left: float
    misplaced: float
    predicted: float | None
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
    predicted = record["Measures"].get("MisplacedPercent")
    shares = case.left(field), case.left(field, hottest=0.1)
    return Outcome(*shares, case.misplaced_percent(field), predicted, record["Status"] == "pass")


def kept(name: str, make: Callable[[], Result]) -> Result:
    """Scans are slow to make, and change only with the simulator."""
    version = hashlib.sha256(b"".join(path.read_bytes() for path in SIMULATOR)).hexdigest()[:12]
    if not (path := ROOT / "build/protocols" / version / name).exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        (partial_path := path.with_name(f"{name}.part")).write_bytes(pickle.dumps(make()))
        partial_path.rename(path)
    return pickle.loads(path.read_bytes())


def one_draw(tool: str, command: Command, draw: tuple[str, int]) -> Outcome:
    name, seed = "-".join(map(str, draw)), draw[1]
    case = kept(name, partial(scan_protocol, *draw))
    pair = with_unequal_bias(case, seed, POWERS[seed % 3]) if tool == "unequal" else case
    found = outcome(command, pair)
    print(name, tool, f"{found.left:.3f}", found.passed, file=sys.stderr, flush=True)
    return found


@cache
def outcomes(tool: str) -> dict[str, list[Outcome]]:
    """For each protocol and seed: of a method, or of ``unequal`` bias fields."""
    command = COMMANDS.get(tool, COMMANDS["refined"])
    found = iter(in_parallel(partial(one_draw, tool, command), product(PROTOCOLS, SEEDS)))
    return {name: [next(found) for _ in SEEDS] for name in PROTOCOLS}


def worst_cases() -> Rows:
    yield [
        *("Protocol", "Share left", "In the most displaced tenth", "Over 2 mm off (%)", "Pass"),
        *("Unequal bias: share left", "Pass"),
    ]
    for name, draws in outcomes("refined").items():
        left, hot_left, misplaced, _, passed = zip(*draws, strict=True)
        unequal, *_, still_passed = zip(*outcomes("unequal")[name], strict=True)
        figures = map(median_and_worst, (left, hot_left, misplaced), (2, 2, 1))
        yield [f"`{name}`", *figures, count(passed), median_and_worst(unequal), count(still_passed)]
