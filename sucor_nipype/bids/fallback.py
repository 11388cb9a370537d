"""The runs that no field map serves: each gets a field from an anatomical image, or else none."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from ..io.encoding import DIRECTION
from ..io.text import as_number
from ..options import Options
from .index import BidsFile, with_assumptions
from .links import echo_order, grouped, usable
from .matching import geometry_gap, protocol_of
from .ranking import Pairing

SOURCE_ORDER = ("dwi", "m0scan", "sbref", "bold", "cbv", "asl")


@dataclass(frozen=True)
class UnservedRun:
    """``files`` maps each file as it was indexed to the same with its encoding completed."""

    files: dict[BidsFile, BidsFile]

    @property
    def source(self) -> BidsFile | None:
        """Its best file to fit a field to."""
        files = (f for f in usable(self.files.values()) if f.scan and f.scan.has_pe_axis)
        return min(files, key=lambda f: (SOURCE_ORDER.index(f.suffix), echo_order(f)), default=None)


def unserved_runs(pairing: Pairing, options: Options) -> Iterator[UnservedRun]:
    left = (f for f in pairing.links.series if not f.no_target and f not in pairing.choices)
    for run in grouped(left, pairing.links.family.get):
        yield UnservedRun({file: with_assumptions(file, options) for file in run})


def are_distorted_alike(first: BidsFile, second: BidsFile) -> bool:
    """Whether two scans have one protocol, so that one fit serves both."""

    def protocol(file: BidsFile) -> tuple[object, ...]:
        assert file.scan
        # Where the sidecars lack the polarity, only the names can tell it.
        names = ("dir", "acq") if DIRECTION in file.scan.assumed else ()
        echo_time, encoding = as_number(file.metadata.get("EchoTime")), file.scan.encoding
        labels = [file.entities.get(name) for name in names]
        return file.path.parent, protocol_of(file), encoding, echo_time, labels

    return protocol(first) == protocol(second) and not geometry_gap(first, second)


def sharing_a_fit(runs: Sequence[UnservedRun]) -> list[list[UnservedRun]]:
    groups: list[list[UnservedRun]] = []
    for run in runs:
        homes = (
            group
            for group in groups
            if (first := group[0].source) and run.source and are_distorted_alike(first, run.source)
        )
        home.append(run) if (home := next(homes, None)) else groups.append([run])
    return groups
