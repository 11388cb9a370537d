"""What a subject's names and sidecars say about which files belong together."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Sequence
from itertools import combinations
from typing import TypeVar

from ..core.pairs import are_crossed, are_opposed, are_tilted
from ..io.scans import Scan
from ..io.sidecars import echo_rank
from .index import BidsFile

Item = TypeVar("Item")


def grouped(items: Iterable[Item], key: Callable[[Item], Hashable]) -> list[list[Item]]:
    groups: dict[Hashable, list[Item]] = {}
    for item in items:
        groups.setdefault(key(item), []).append(item)
    return list(groups.values())


def scans_of(files: Iterable[BidsFile]) -> list[Scan]:
    return [file.scan for file in files if file.scan]


def usable(files: Iterable[BidsFile]) -> list[BidsFile]:
    """Those from which a field can be estimated."""
    return [file for file in files if file.scan and not file.no_source]


def is_opposed(files: Iterable[BidsFile]) -> bool:
    pairs = combinations(scans_of(usable(files)), 2)
    return any(are_opposed(a.shift, b.shift) for a, b in pairs)


def gives_field(files: Iterable[BidsFile]) -> bool:
    """Whether there is a map, an opposed pair, two axes, or an undistorted and a distorted
    image."""
    files = list(files)
    if any(file.phase_map for file in files):
        return True
    pairs = list(combinations((scan.shift for scan in scans_of(usable(files))), 2))
    if any(are_tilted(a, b) for a, b in pairs):
        return False
    return any(are_opposed(a, b) or are_crossed(a, b) or a.any() != b.any() for a, b in pairs)


def echo_order(file: BidsFile) -> tuple[float, str]:
    return echo_rank(file.entities, file.metadata)


class Links:
    """``intended`` has the files that each ``IntendedFor`` names, in its order.

    A family is one run: its echoes and parts, its sbref, and for ASL its M0. It shares one field.
    """

    def __init__(self, files: Sequence[BidsFile]) -> None:
        self.files = files
        self.notes: list[str] = []
        self.epis = [file for file in files if file.is_fieldmap_epi and file.is_magnitude]
        self.series = [file for file in files if file.is_series]
        self.by_path = {file.relative.removesuffix(".gz"): file for file in files}
        self.intended = {file: self.resolve(file) for file in files if file.links["IntendedFor"]}

        self.family = {file: file.run for file in files}
        for m0 in (file for file in self.series if file.suffix == "m0scan"):
            served = {target.run for target in self.intended.get(m0, ()) if target.suffix == "asl"}
            self.family |= {file: m0.run for file in self.series if file.run in served}
        self.kin = {
            file: family for family in grouped(self.series, self.family.get) for file in family
        }
        self.named = self.intended_by(file for file in files if file.datatype == "fmap")

    def resolve(self, file: BidsFile) -> list[BidsFile]:
        """Entries may be BIDS URIs, or paths from the subject's folder."""
        subject, targets = file.relative.partition("/")[0], []
        for entry in file.links["IntendedFor"]:
            path = entry.replace("\\", "/").removeprefix("bids::").removeprefix("./")
            path = path.lstrip("/").removesuffix(".gz")
            if target := self.by_path.get(path) or self.by_path.get(f"{subject}/{path}"):
                targets.append(target)
            else:
                self.notes.append(
                    f"{file.name}: its IntendedFor names {entry}, which is not a scan "
                    "of this subject."
                )
        return targets

    def intended_by(self, files: Iterable[BidsFile]) -> set[BidsFile]:
        return {target for file in files for target in self.intended.get(file, ())}

    def is_spoken_for(self, file: BidsFile) -> bool:
        """Whether the dataset says, of any file of this run, which field is for it."""
        return any(kin in self.named or kin.links["B0FieldSource"] for kin in self.kin[file])

    def stand_ins(self, files: Iterable[BidsFile]) -> list[BidsFile]:
        """For each run among the files and each of its directions, its best file as a source."""
        preference = ("dwi", "m0scan", "sbref", "bold", "cbv", "asl")
        kin = {relative for file in files for relative in self.kin.get(file, ())}
        runs = grouped(
            usable(file for file in self.series if file in kin),
            lambda file: (self.family[file], file.scan and file.scan.encoding.code),
        )
        return [min(run, key=lambda f: (preference.index(f.suffix), echo_order(f))) for run in runs]
