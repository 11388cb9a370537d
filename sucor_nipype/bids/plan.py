"""What will be done for one subject, and what cannot be."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from ..errors import SucorError
from ..io.scans import require_field
from ..options import Options
from .index import BidsFile, index_subject
from .labels import assign_labels
from .pairing import Group, Pairing, grouped, is_opposed, scans_of
from .selection import Selection


@dataclass(frozen=True)
class EstimatePlan:
    label: str
    identifier: str | None
    sources: list[BidsFile]
    targets: list[BidsFile]
    t1w: BidsFile | None
    warnings: list[str]


@dataclass(frozen=True)
class SubjectPlan:
    """``uncorrected`` says why each scan is left out; ``labels`` are those of all sessions."""

    subject: str
    estimates: list[EstimatePlan]
    problems: list[SucorError]
    uncorrected: dict[str, str]
    notes: list[str]
    labels: list[str]
    exists: bool = True

    def without(self, files: Collection[str]) -> SubjectPlan:
        """The plan less some targets and T1w images that turned out to be unusable."""
        estimates = [
            replace(
                estimate,
                targets=[target for target in estimate.targets if str(target.path) not in files],
                t1w=None if estimate.t1w and str(estimate.t1w.path) in files else estimate.t1w,
            )
            for estimate in self.estimates
        ]
        return replace(self, estimates=estimates)


def plan_subject(root: Path, subject: str, options: Options, selection: Selection) -> SubjectPlan:
    try:
        files = index_subject(root, subject, options, selection.pe_dirs)
    except OSError as error:
        problem = SucorError(
            error.filename, f"cannot be read ({error.strerror})", "Check its permissions"
        )
        return SubjectPlan(subject, [], [problem], {}, [], [], exists=False)
    except SucorError as error:
        return SubjectPlan(subject, [], [error], {}, [], [], exists=False)

    # Sessions and targets are chosen after pairing, so that labels do not depend on the choice.
    unfiltered = Pairing(files)
    kept = [file for file in files if file.datatype != "fmap" or selection.passes_filters(file)]
    pairing = unfiltered if len(kept) == len(files) else Pairing(kept)
    labels = assign_labels(pairing.groups, unfiltered)
    chosen = [file for file in kept if selection.includes(file)]
    t1ws = [
        file
        for file in files
        if file.suffix == "T1w" and file.is_magnitude and selection.passes_filters(file)
    ]

    estimates, problems = [], []
    for group, label in zip(pairing.groups, labels, strict=True):
        targets = [target for target in group.targets if target in chosen]
        if not (targets or (not group.targets and group.sources[0] in chosen)):
            continue
        t1w = min(t1ws, key=lambda file: file.session != group.sources[0].session, default=None)
        problems += [
            file.problem for file in (*group.sources, *targets, t1w) if file and file.problem
        ]
        if is_opposed(group.sources):
            sources, targets = (
                [file for file in part if file.scan] for part in (group.sources, targets)
            )
            warnings = group.warnings + list(source_warnings(sources, targets))
            estimates.append(
                EstimatePlan(
                    label,
                    group.identifier,
                    sources,
                    targets,
                    None if t1w and t1w.problem else t1w,
                    warnings,
                )
            )
        elif not any(file.problem for file in group.sources + targets):
            problems.append(not_opposed(group))

    corrected = {target for estimate in estimates for target in estimate.targets}
    left = [file for file in chosen if file.is_series and file not in corrected]
    problems += unclaimed_problems([file for file in left if file not in pairing.claimed], pairing)
    if not estimates and not problems:
        problems = [file.problem for file in left if file.problem] or [
            nothing_found(root / f"sub-{subject}", chosen)
        ]
    notes = pairing.notes + [
        f"{file.name} was ignored: a reverse scan in fmap must end in _epi. Rename it."
        for file in chosen
        if file.datatype == "fmap" and file.suffix in ("dwi", "bold", "sbref")
    ]
    unique = list({str(problem): problem for problem in problems}.values())
    uncorrected = {file.name: reason_left(file, pairing) for file in left}
    uncorrected |= {
        file.name: "the filter file leaves it out"
        for file in files
        if file.is_series and selection.in_sessions(file) and file not in chosen
    }
    return SubjectPlan(subject, estimates, unique, uncorrected, list(dict.fromkeys(notes)), labels)


def source_warnings(sources: Sequence[BidsFile], targets: Sequence[BidsFile]) -> Iterator[str]:
    for file in dict.fromkeys([*sources, *targets]):
        if file.overridden:
            yield (
                f"{file.name}: its direction, {file.metadata['PhaseEncodingDirection']}, was "
                "given by --pe-dir."
            )
    if len({scan.readout_source == "fallback" for scan in scans_of([*sources, *targets])}) > 1:
        yield (
            "A fallback readout time is mixed with real ones, so the size of the "
            "correction may be wrong."
        )
    if (
        len(
            {
                str(file.metadata["ShimSetting"])
                for file in sources
                if "ShimSetting" in file.metadata
            }
        )
        > 1
    ):
        yield "The scans of this estimate differ in their shim settings."


def not_opposed(group: Group) -> SucorError:
    try:
        require_field(scans_of(group.sources))
    except SucorError as error:
        return error
    raise AssertionError("the group is opposed")


def unclaimed_problems(files: Sequence[BidsFile], pairing: Pairing) -> Iterator[SucorError]:
    """Faults in scans that no field claimed, where the fault may be the very reason."""
    identifiers = {name for file in pairing.files for name in file.links["B0FieldIdentifier"]}
    several_dwi = [
        runs
        for runs in grouped((f for f in pairing.series if f.suffix == "dwi"), lambda f: f.session)
        if runs[1:]
    ]
    for file in files:
        sources = file.links["B0FieldSource"]
        if file.problem and (
            not file.problem.cause.startswith("lacks") or any(file in runs for runs in several_dwi)
        ):
            yield file.problem
        elif (
            sources
            and not identifiers.intersection(sources)
            and not any(f.problem for f in pairing.epis)
        ):
            yield SucorError(
                file.path,
                f"its B0FieldSource {sources[0]!r} is no scan's B0FieldIdentifier",
                "Make the two match",
            )


def nothing_found(folder: Path, chosen: Sequence[BidsFile]) -> SucorError:
    if not chosen:
        return SucorError(
            folder,
            "has no scans in the chosen sessions",
            "Check --session-label and the filter file",
        )
    remedy = "Add a reverse scan as fmap/*_epi, or give opposed runs one B0FieldIdentifier"
    return SucorError(folder, "has no scans of opposite polarity that belong together", remedy)


def reason_left(file: BidsFile, pairing: Pairing) -> str:
    if not file.is_magnitude:
        return "only magnitude images are corrected"
    if file.problem:
        own = file.problem.file == str(file.path)
        return file.problem.cause if own else f"{Path(file.problem.file).name} {file.problem.cause}"
    if file in pairing.claimed:
        return "its field cannot be estimated"
    if file in pairing.for_gre or file.links["B0FieldSource"]:
        return "its field map is not an opposed pair"
    return "no field is meant for it (set B0FieldSource or IntendedFor)"
