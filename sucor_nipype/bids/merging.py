"""Which of a subject's DWI runs belong in one series."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from itertools import combinations

import numpy as np

from ..core.space.rigid import voxel_sizes
from ..io.text import as_number
from .index import BidsFile
from .links import grouped

# In seconds. Within this, T2 decay changes the ratio of tissue to fluid by under 3 %.
SAME_ECHO_TIME = 0.002


def why_apart(first: BidsFile, second: BidsFile) -> str | None:
    """What keeps two DWI runs from being one series."""
    assert first.scan and second.scan
    if first.metadata.get("MultipartID") != second.metadata.get("MultipartID"):
        return "MultipartID"
    one, other = (as_number(file.metadata.get("EchoTime")) for file in (first, second))
    if (one and other and abs(one - other) > SAME_ECHO_TIME) or (
        first.entities.get("echo") != second.entities.get("echo")
    ):
        return "echo time"
    sizes = [np.sort(voxel_sizes(scan.series.affine)) for scan in (first.scan, second.scan)]
    return None if np.allclose(sizes[0], sizes[1], rtol=0.02) else "voxel size"


def belonging_together(files: Iterable[BidsFile]) -> list[list[BidsFile]]:
    """The magnitude DWIs among some files of one session, in groups of one or more."""
    groups: list[list[BidsFile]] = []
    for file in (file for file in files if file.suffix == "dwi" and file.is_magnitude):
        home = next((group for group in groups if not why_apart(group[0], file)), None)
        home.append(file) if home else groups.append([file])
    return groups


def merge_notes(files: Sequence[BidsFile]) -> Iterator[str]:
    for session in grouped(files, lambda file: file.session):
        for (first, *_), (second, *_) in combinations(belonging_together(session), 2):
            reason = why_apart(first, second)
            yield f"{first.name} and {second.name} differ in {reason}, so they are not merged."
