"""How good a field is: its measures, the error that is left, and the verdict."""

from __future__ import annotations

from ..io.solution import Solution
from ..options import Options
from .assessment import Assessment
from .pair import assess_pair
from .single import assess_single

__all__ = ["Assessment", "assess"]


def assess(solution: Solution, options: Options) -> Assessment:
    if match := solution.fit.anatomy:
        return assess_single(solution, match, options)
    return assess_pair(solution, options)
