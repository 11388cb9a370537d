"""What will be done for one subject, and what cannot be."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from ..errors import SucorError
from ..options import T1W, Options
from .index import BidsFile, natural
from .links import gives_field, grouped, scans_of, usable


@dataclass(frozen=True)
class EstimatePlan:
    """One field. ``anatomy`` is the image that it is fitted to, if its sources do not show it.

    A gradient-echo map has ``companions``, and the ``mm_per_hz`` of its most distorted run.
    """

    label: str
    identifier: str | None
    sources: list[BidsFile]
    t1w: BidsFile | None
    warnings: list[str]
    anatomy: BidsFile | None = None
    why_anatomy: str = ""
    companions: Sequence[BidsFile] = ()
    mm_per_hz: float | None = None

    def method(self, for_pairs: str) -> str:
        return "phase" if self.companions else "anatomy" if self.anatomy else for_pairs

    @property
    def readout_times(self) -> list[float]:
        return [scan.encoding.readout_time for scan in scans_of(self.sources)]

    @property
    def inputs(self) -> list[BidsFile]:
        return [*self.sources, *self.companions, *filter(None, [self.anatomy])]

    @property
    def checked_by(self) -> BidsFile | None:
        """The T1w, unless the field is fitted to the anatomy, which then cannot judge it."""
        return None if self.anatomy else self.t1w

    @property
    def for_fmriprep(self) -> bool:
        """Whether fMRIPrep would look for this field."""
        return self.anatomy is None

    def without(self, files: Collection[str], targets: Sequence[BidsFile]) -> EstimatePlan:
        """A field from anatomy that loses its scan is fitted to another of its ``targets``."""
        sources = [file for file in self.sources if str(file.path) not in files]
        if self.anatomy:
            sources = sources or [f for f in usable(targets) if str(f.path) not in files][:1]
        if not (sources if self.anatomy else gives_field(sources)):
            return self
        t1w = None if self.t1w and str(self.t1w.path) in files else self.t1w
        return replace(self, sources=sources, t1w=t1w)


@dataclass(frozen=True)
class RunPlan:
    """A run's echoes and parts, with its sbref or M0; the label of its field, if it has one;
    why each file gets that; and its T1w."""

    files: list[BidsFile]
    fmapid: str | None
    reasons: Mapping[BidsFile, str]
    t1w: BidsFile | None = None

    def without(self, files: Collection[str]) -> RunPlan:
        t1w = None if self.t1w and str(self.t1w.path) in files else self.t1w
        return replace(self, files=[f for f in self.files if str(f.path) not in files], t1w=t1w)


@dataclass(frozen=True)
class SubjectPlan:
    """``uncorrected`` and ``unused`` say why each scan, and each file in fmap, is left out.

    ``failed`` names those of the scans that a fault keeps out. ``labels`` are those of all
    sessions' fields, and ``dwi_names`` those of all their DWI series, less the suffix. ``sessions``
    are those that were chosen, and ``settings`` what every result records of the options.
    """

    subject: str
    estimates: list[EstimatePlan] = field(default_factory=list)
    runs: list[RunPlan] = field(default_factory=list)
    problems: list[SucorError] = field(default_factory=list)
    uncorrected: dict[str, str] = field(default_factory=dict)
    unused: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    labels: list[str] = field(default_factory=list)
    exists: bool = True
    failed: frozenset[str] = frozenset()
    dwi_names: frozenset[str] = frozenset()
    sessions: frozenset[str | None] = frozenset()
    settings: Mapping[str, Any] = field(default_factory=dict)

    @property
    def space(self) -> BidsFile | None:
        """The T1w in whose space the runs are to be written, if any."""
        wanted = T1W in self.settings.get("output_spaces", ())
        return self.runs[0].t1w if wanted and self.runs else None

    @property
    def targets(self) -> list[BidsFile]:
        return [file for run in self.runs for file in run.files]

    def targets_of(self, estimate: EstimatePlan) -> list[BidsFile]:
        files = (file for run in self.runs if run.fmapid == estimate.label for file in run.files)
        return sorted(files, key=lambda file: natural(file.relative))

    def estimate_for(self, run: RunPlan) -> EstimatePlan | None:
        return next((estimate for estimate in self.estimates if estimate.label == run.fmapid), None)

    def batches(self, options: Options) -> list[list[RunPlan]]:
        """The runs that are fitted together: each by itself, but for a session's DWI runs.

        Those with different fields stay apart, unless they are to be merged.
        """

        def key(run: RunPlan) -> Hashable:
            if not (options.realign and any(file.suffix == "dwi" for file in run.files)):
                return id(run)
            return run.files[0].session, None if options.merge_dwi else run.fmapid

        return grouped(self.runs, key)

    def without(self, files: Collection[str]) -> SubjectPlan:
        """The plan less some files that turned out to be unusable."""
        runs = (run.without(files) for run in self.runs)
        estimates = [
            estimate.without(files, self.targets_of(estimate)) for estimate in self.estimates
        ]
        return replace(self, estimates=estimates, runs=[run for run in runs if run.files])


def shared_name(files: Sequence[BidsFile]) -> str:
    """From the dataset's root, by the entities that some files have in common."""
    shared = (
        item for item in files[0].entities.items() if all(item in f.entities.items() for f in files)
    )
    return f"{files[0].relative.rpartition('/')[0]}/{'_'.join(map('-'.join, shared))}"
