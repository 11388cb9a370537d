"""Quality control: metrics, the error model, and the flags that set the status."""

from __future__ import annotations

from ..fieldmaps.solution import Solution
from ..options import Options
from .assessment import Assessment
from .fieldmapless import assess_fieldmapless
from .pair import assess_pair
from .phase import assess_phase

__all__ = ["Assessment", "assess"]


def assess(solution: Solution, options: Options) -> Assessment:
    if match := solution.fit.anatomy:
        return assess_fieldmapless(solution, match, options)
    if phase := solution.fit.phase:
        return assess_phase(solution, phase, options)
    return assess_pair(solution, options)
