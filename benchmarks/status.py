"""How well the verdict and the foreseen error follow the true error."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from sucor_nipype.simulation.cases import KINDS, simulate

from .harness import RELEASES, Rows
from .protocols import TODAY, Outcome, outcome, outcomes
from .simulated import FIRST_SEED


def summary(found: Sequence[Outcome]) -> list[object]:
    def count(flags: Sequence[bool]) -> str:
        return f"{sum(flags)} of {len(flags)}"

    def close(true: float, foreseen: float) -> bool:
        return abs(true - foreseen) <= 1 or true / 2 <= foreseen <= 2 * true

    shares = [each.left for each in found]
    return [
        *(f"{np.median(shares):.2f}", f"{max(shares):.2f}"),
        count([each.passed for each in found if each.left > 0.5]),
        count([each.passed for each in found if each.left < 0.2]),
        count([close(each.misplaced, each.foreseen or 0) for each in found]),
    ]


def verdicts() -> Rows:
    yield [
        *("Cases", "Method", "Median share left", "Worst", "Over 0.5, and pass"),
        *("Under 0.2, and pass", "`MisplacedPercent` is close"),
    ]
    for tools in ("refined", *RELEASES), ("ot",):
        found = [draw[tools[0]] for draws in outcomes(*tools).values() for draw in draws]
        yield ["Standard protocols", f"`{tools[0]}`", *summary(found)]
    cases = [simulate(seed) for seed in range(FIRST_SEED, FIRST_SEED + 4 * len(KINDS))]
    for method, command in TODAY.items():
        taken = [case for case in cases if method != "ot" or "crossed" not in case.kind]
        yield ["Other kinds", f"`{method}`", *summary([outcome(command, case) for case in taken])]
