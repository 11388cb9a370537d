"""Which scans can be set against each other. A shift is what 1 Hz moves a scan by, in mm."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from itertools import combinations

import numpy as np

from .space.types import Array

# Two scans are opposed within 25 degrees of antiparallel, and crossed within 27 of a right angle.
OPPOSED_COSINE = -0.9
CROSSED_COSINE = 0.45
# Errors grow as the gap between two shifts closes. This is its least share of the longer one.
MIN_GAP = 0.5


def cosine(first: Array, second: Array) -> float:
    """0 if either scan is undistorted."""
    return float(first @ second / (np.linalg.norm(first) * np.linalg.norm(second) or 1))


def are_opposed(first: Array, second: Array) -> bool:
    return cosine(first, second) < OPPOSED_COSINE


def are_crossed(first: Array, second: Array) -> bool:
    return bool(first.any() and second.any()) and abs(cosine(first, second)) <= CROSSED_COSINE


def are_tilted(first: Array, second: Array) -> bool:
    """Whether two PE axes are neither nearly parallel nor nearly at a right angle."""
    return CROSSED_COSINE < abs(cosine(first, second)) < -OPPOSED_COSINE


def reveal_field(first: Array, second: Array) -> bool:
    """Whether two scans differ enough in their distortion to show the field."""
    longer = max(np.linalg.norm(first), np.linalg.norm(second))
    return bool(np.linalg.norm(first - second) >= MIN_GAP * longer > 0)


def linked_pairs(shifts: Sequence[Array]) -> list[tuple[int, int]]:
    """The fewest pairs that link all scans: opposed ones first, then those that differ most."""

    def rank(pair: tuple[int, int]) -> tuple[bool, float]:
        first, second = (shifts[index] for index in pair)
        return not are_opposed(first, second), -float(f"{np.linalg.norm(first - second):.3g}")

    family, pairs = list(range(len(shifts))), []
    for a, b in sorted(combinations(range(len(shifts)), 2), key=rank):
        if family[a] != family[b]:
            family = [family[a] if member == family[b] else member for member in family]
            pairs.append((a, b))
    return pairs


def can_transport(shifts: Iterable[Array]) -> bool:
    """Whether two of the scans reveal the field along one axis."""
    return any(reveal_field(a, b) and not are_crossed(a, b) for a, b in combinations(shifts, 2))
