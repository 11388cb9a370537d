"""How alike two files are in shim, geometry, time and name. Less is more alike."""

from __future__ import annotations

import re
from collections.abc import Hashable, Sequence
from datetime import date
from enum import IntEnum
from math import inf
from typing import NamedTuple

import numpy as np

from ..core.space.rigid import voxel_sizes
from ..io.sidecars import shim_setting
from ..io.text import as_number
from .index import BidsFile

DAY = 86_400
# What an acq label may call the scans of a folder.
SYNONYMS = {
    "dwi": ("dwi", "dti", "diff", "dmri"),
    "func": ("func", "bold", "fmri"),
    "perf": ("perf", "asl"),
}


class Shim(IntEnum):
    SAME = 0
    UNKNOWN = 1
    DIFFERENT = 2


class MatchScore(NamedTuple):
    shim: Shim
    geometry: int
    seconds: float
    series: float
    name: int

    def describe(self) -> str:
        shim = ("the same shim", "", "another shim")[self.shim]
        grid = ("the same grid", "the same matrix", "")[self.geometry]
        time = f"{self.seconds / 60:.0f} min apart" if self.seconds < inf else ""
        return ", ".join(filter(None, ["the same session", shim, grid, time]))


def match_score(target: BidsFile, sources: Sequence[BidsFile]) -> MatchScore:
    """A field is as like a target as its least alike scan, and as near as its nearest."""
    shims = [shim_setting(file.metadata) for file in sources]
    shim, known = shim_setting(target.metadata), [shim for shim in shims if shim]
    match = Shim.SAME if all(other == shim for other in known) else Shim.DIFFERENT
    return MatchScore(
        match if shim and known else Shim.UNKNOWN,
        max(geometry_gap(target, source) for source in sources),
        min(seconds_between(target, source) for source in sources),
        min(
            gap(*(as_number(f.metadata.get("SeriesNumber")) for f in (target, s))) for s in sources
        ),
        -max(shared_names(target, source) for source in sources),
    )


def matrix_of(file: BidsFile) -> Hashable:
    if file.scan is None:
        return None
    return file.scan.series.shape, *voxel_sizes(file.scan.series.affine).round(2)


def protocol_of(file: BidsFile) -> Hashable:
    """What the scans of one field should share."""
    return matrix_of(file), *(shim_setting(file.metadata) or ())


def geometry_gap(one: BidsFile, other: BidsFile) -> int:
    if not (one.scan and other.scan) or matrix_of(one) != matrix_of(other):
        return 2
    return int(not np.allclose(one.scan.series.affine, other.scan.series.affine, atol=0.05))


def gap(one: float | None, other: float | None) -> float:
    return inf if one is None or other is None else abs(one - other)


def seconds_of(file: BidsFile) -> float | None:
    stated = file.metadata.get("AcquisitionTime") or file.metadata.get("AcquisitionDateTime")
    if not (match := re.search(r"(\d\d?):(\d\d?):(\d\d?)", str(stated))):
        return None
    return 3600 * int(match[1]) + 60 * int(match[2]) + int(match[3])


def seconds_between(one: BidsFile, other: BidsFile) -> float:
    """By their dates too, if both have one. Else a session is taken to be under 12 hours long."""
    days = [*map(day_of, (one, other))]
    first, second = seconds_of(one), seconds_of(other)
    if first is None or second is None:
        return inf
    if days[0] and days[1]:
        return abs(first - second + DAY * (days[0] - days[1]))
    return min(abs(first - second), abs(DAY - abs(first - second)))


def day_of(file: BidsFile) -> int | None:
    try:
        return date.fromisoformat(str(file.metadata.get("AcquisitionDateTime"))[:10]).toordinal()
    except ValueError:
        return None


def shared_names(target: BidsFile, source: BidsFile) -> int:
    """An acq label that names the target counts for more than a shared run number."""
    label, names = source.entities.get("acq", "").lower(), target.entities
    words = {names[key].lower() for key in ("acq", "task") if key in names}
    runs = [as_number(file.entities.get("run")) for file in (target, source)]
    general = any(word in label for word in SYNONYMS.get(target.datatype, ()))
    return 4 * (label in words) + 2 * general + (runs[0] is not None and runs[0] == runs[1])
