"""What will be done for one subject, and what cannot be."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace

from ..errors import SucorError
from .index import BidsFile
from .links import echo_order, gives_field, scans_of
from .matching import geometry_gap

# The file whose head position another takes, where its run has one. fMRIPrep's reference for a
# BOLD run is also the sbref.
FOLLOWS = {"bold": "sbref", "cbv": "sbref", "asl": "m0scan"}


@dataclass(frozen=True)
class EstimatePlan:
    """``reasons`` says why each target gets this field, and ``runs`` which targets go together.

    ``other_names`` are those that a merged series must not take, since others may have them.
    """

    label: str
    identifier: str | None
    sources: list[BidsFile]
    targets: list[BidsFile]
    t1w: BidsFile | None
    warnings: list[str]
    reasons: Mapping[BidsFile, str]
    runs: Mapping[BidsFile, Hashable]
    anatomy: BidsFile | None = None
    why_anatomy: str = ""
    other_names: frozenset[str] = frozenset()

    @property
    def readout_times(self) -> list[float]:
        return [scan.encoding.readout_time for scan in scans_of(self.sources)]

    @property
    def dwi_runs(self) -> list[BidsFile]:
        """The magnitude series that can be fitted together."""
        firsts = (f for f in self.targets if f.suffix == "dwi" and self.first_of(f) is f)
        return [file for file in firsts if file.is_magnitude]

    @property
    def merges(self) -> list[list[BidsFile]]:
        """The DWI runs that share a grid."""
        groups: list[list[BidsFile]] = []
        for file in self.dwi_runs:
            home = next((group for group in groups if not geometry_gap(group[0], file)), None)
            home.append(file) if home else groups.append([file])
        return [group for group in groups if group[1:]]

    def first_of(self, target: BidsFile) -> BidsFile:
        """The echo or part that speaks for all of a series."""
        kin = [f for f in self.targets if (f.suffix, f.run) == (target.suffix, target.run)]
        return min(kin, key=lambda f: (f not in self.sources, not f.is_magnitude, echo_order(f)))

    def leader_of(self, target: BidsFile) -> BidsFile:
        """The file whose head position a target starts from, so that its run is corrected alike."""
        first, reference = self.first_of(target), FOLLOWS.get(target.suffix)
        kin = [
            f for f in self.targets if (f.suffix, self.runs[f]) == (reference, self.runs[target])
        ]
        if not kin or (first in self.sources and set(kin).isdisjoint(self.sources)):
            return first
        return self.first_of(min(kin, key=lambda file: file not in self.sources))

    def without(self, files: Collection[str]) -> EstimatePlan:
        sources, targets = (
            [file for file in part if str(file.path) not in files]
            for part in (self.sources, self.targets)
        )
        if not (sources if self.anatomy else gives_field(sources)):
            return self
        t1w = None if self.t1w and str(self.t1w.path) in files else self.t1w
        return replace(self, sources=sources, targets=targets, t1w=t1w)


@dataclass(frozen=True)
class SubjectPlan:
    """``uncorrected`` and ``unused`` say why each scan, and each file in fmap, is left out.

    ``failed`` names those of the scans that a fault keeps out. ``labels`` are those of all
    sessions.
    """

    subject: str
    estimates: list[EstimatePlan] = field(default_factory=list)
    problems: list[SucorError] = field(default_factory=list)
    uncorrected: dict[str, str] = field(default_factory=dict)
    unused: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    labels: list[str] = field(default_factory=list)
    exists: bool = True
    failed: frozenset[str] = frozenset()

    def without(self, files: Collection[str]) -> SubjectPlan:
        """The plan less some files that turned out to be unusable."""
        return replace(self, estimates=[estimate.without(files) for estimate in self.estimates])


def shared_name(files: Sequence[BidsFile]) -> str:
    """From the dataset's root, by the entities that some files have in common."""
    shared = (
        item for item in files[0].entities.items() if all(item in f.entities.items() for f in files)
    )
    return f"{files[0].relative.rpartition('/')[0]}/{'_'.join(map('-'.join, shared))}"
