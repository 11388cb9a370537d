"""How well the QC status and the predicted error follow the true error."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from sucor_nipype.simulation.cases import KINDS, simulate

from .harness import Rows, count, in_parallel
from .protocols import COMMANDS, Outcome, outcome, outcomes
from .simulated import FIRST_SEED


def summary(found: Sequence[Outcome]) -> list[object]:
    def close(true: float, predicted: float) -> bool:
        return abs(true - predicted) <= 1 or true / 2 <= predicted <= 2 * true

    shares = [each.left for each in found]
    return [
        *(f"{np.median(shares):.2f}", f"{max(shares):.2f}"),
        count([each.passed for each in found if each.left > 0.5]),
        count([each.passed for each in found if each.left < 0.2]),
        count([close(each.misplaced, each.predicted or 0) for each in found]),
    ]


def status() -> Rows:
    yield [
        *("Cases", "Method", "Median share left", "Worst", "Over 0.5, and pass"),
        *("Under 0.2, and pass", "`MisplacedPercent` is close"),
    ]
    for method in COMMANDS:
        found = [draw for draws in outcomes(method).values() for draw in draws]
        yield ["Standard protocols", f"`{method}`", *summary(found)]
    others = in_parallel(other_kind, range(FIRST_SEED, FIRST_SEED + 4 * len(KINDS)))
    for method in COMMANDS:
        yield ["Other kinds", f"`{method}`", *summary([o[method] for o in others if method in o])]


def other_kind(seed: int) -> dict[str, Outcome]:
    case = simulate(seed)
    return {
        m: outcome(c, case) for m, c in COMMANDS.items() if m != "ot" or "crossed" not in case.kind
    }
