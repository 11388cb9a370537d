"""Making a subject's plan. Every EPI image is accounted for."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from ..errors import MissingMetadataError, SucorError
from ..io.scans import distorted_alike, require_field
from ..io.sidecars import shim_setting
from ..options import Options
from .anatomy import HINT, anatomy_label, anatomy_warnings, best_anatomical, unserved_runs
from .candidates import Candidate, Origin
from .estimators import Estimator, sdcflows_estimators, with_given_directions
from .index import ANATOMICAL_SUFFIXES, BidsFile, index_subject
from .labels import assign_labels, fmriprep_warnings
from .links import Links, grouped, scans_of, usable
from .merging import merge_notes
from .plan import EstimatePlan, RunPlan, SubjectPlan, shared_name
from .ranking import Pairing
from .selection import Selection


def plan_subject(root: Path, subject: str, options: Options, selection: Selection) -> SubjectPlan:
    try:
        files = index_subject(root, subject, options, selection.pe_dirs, selection.undistorted)
    except OSError as error:
        cause = f"cannot be read ({error.strerror})"
        problem = SucorError(error.filename, cause, "Check its permissions")
        return SubjectPlan(subject, problems=[problem], exists=False)
    except SucorError as error:
        return SubjectPlan(subject, problems=[error], exists=False)
    plan = Planner(files, selection).plan(root / f"sub-{subject}")
    return replace(
        plan, notes=[*plan.notes, *merge_notes(plan.targets if options.merge_dwi else [])]
    )


def usable_plan(root: Path, subject: str, options: Options, selection: Selection) -> SubjectPlan:
    """A plan with at least one estimate. Otherwise the first reason is raised."""
    plan = plan_subject(root.absolute(), subject.removeprefix("sub-"), options, selection)
    if not plan.estimates:
        raise plan.problems[0]
    return plan


class Planner:
    """Sessions and targets are chosen after pairing, so that labels do not depend on the choice."""

    def __init__(self, files: Sequence[BidsFile], selection: Selection) -> None:
        self.files, self.selection = files, selection
        kept = [file for file in files if file.datatype != "fmap" or selection.passes_filters(file)]
        self.pairing = Pairing(kept)
        self.chosen = {file for file in kept if selection.includes(file)}
        self.problems: list[SucorError] = []
        self.notes = list(self.pairing.notes)
        self.hints: dict[BidsFile, str] = {}
        self.guided: set[BidsFile] = set()
        self.runs: list[RunPlan] = []

    def plan(self, folder: Path) -> SubjectPlan:
        pairing = self.pairing
        estimators = sdcflows_estimators(Links(self.files))
        # A field that the dataset sets apart is estimated even if nothing here needs it.
        fields = [
            c
            for c in pairing.candidates
            if c.usable and (c.origin <= Origin.EPI_FILES or pairing.targets_of(c))
        ]
        labels = assign_labels(fields, estimators + with_given_directions(self.files, estimators))
        estimates = [
            self.estimate(candidate, label, estimators)
            for candidate, label in zip(fields, labels, strict=True)
            if self.is_wanted(candidate, pairing.targets_of(candidate))
        ]
        estimates += self.from_anatomy(labels)
        for candidate in pairing.candidates:
            if not candidate.usable and self.is_wanted(candidate, pairing.meant_for(candidate)):
                self.report_unusable(candidate, bool(estimates))

        sources = {file for estimate in estimates for file in estimate.sources}
        corrected = {file for run in self.runs for file in run.files}
        uncorrected, unused, failed = {}, {}, set()
        for file in (f for f in self.files if f.is_epi and self.selection.in_sessions(f)):
            if file.datatype != "fmap" and file not in corrected:
                reasons = self.reason_left(file), self.hints.get(file)
                uncorrected[file.name] = "; ".join(filter(None, reasons))
                self.problems += (own := [*self.problems_of_left(file)])
                is_meant = (
                    any(pairing.declared(file, c) for c in pairing.candidates)
                    if file.is_series
                    else False
                )
                if file in self.chosen and not file.no_target and (own or is_meant):
                    failed.add(file.name)
            elif file.datatype == "fmap" and file not in sources:
                unused[file.name] = self.reason_unused(file)
        self.notes += self.misnamed(bool(uncorrected) or not estimates)
        if not estimates and not self.problems:
            broken = [f.problem for f in self.files if f in self.chosen and f.is_epi and f.problem]
            self.problems = broken or [self.nothing_found(folder)]
        problems = list({str(problem): problem for problem in self.problems}.values())
        notes = list(dict.fromkeys(self.notes))
        return SubjectPlan(
            folder.name[4:],
            estimates,
            self.runs,
            problems,
            uncorrected,
            unused,
            notes,
            labels,
            failed=frozenset(failed),
            dwi_names=frozenset(shared_name([f]) for f in self.files if f.suffix == "dwi"),
        )

    def is_wanted(self, candidate: Candidate, targets: Sequence[BidsFile]) -> bool:
        return not self.chosen.isdisjoint(targets or candidate.members[:1])

    def estimate(
        self, candidate: Candidate, label: str, estimators: Sequence[Estimator]
    ) -> EstimatePlan:
        claimed = [file for file in self.pairing.targets_of(candidate) if file in self.chosen]
        t1w = self.t1w_for(candidate.sources[0])
        self.problems += [file.problem for file in (*candidate.members, *claimed) if file.problem]
        targets = [file for file in claimed if file.scan]
        claims = {file: self.pairing.choices[file] for file in targets}
        warnings = list(candidate.warnings)
        if guessed := [file.name for file, claim in claims.items() if claim.is_guess]:
            warnings.append(
                f"No key says which field is for {', '.join(guessed)}. This one is the most alike "
                "of the session."
            )
        warnings += fmriprep_warnings(label, not candidate.identifier, targets, estimators)
        warnings += source_warnings(candidate.sources, targets)
        for run in grouped(targets, self.pairing.links.family.get):
            self.runs.append(RunPlan(run, label, {file: claims[file].reason for file in run}))
        return EstimatePlan(label, candidate.identifier, candidate.sources, t1w, warnings)

    def from_anatomy(self, labels: list[str]) -> Iterator[EstimatePlan]:
        """Unless they were asked for, only a hint of them is left. Their labels join the others."""
        wanted = self.selection.from_anatomy
        for source, run in unserved_runs(self.pairing):
            label = anatomy_label(source, labels)
            targets = [file for file in run if file in self.chosen]
            found = best_anatomical(self.anatomicals(), source, self.files)
            if found is None:
                self.hints |= dict.fromkeys(
                    targets, "there is no readable T1w or T2w, nor a UNIT1" * wanted
                )
            elif not wanted:
                self.hints |= dict.fromkeys(targets, HINT.format(found[0].name))
            else:
                labels.append(label)
            if found and wanted and targets:
                self.guided.update(targets)
                warnings = [*source_warnings([source], targets), *self.pairs_passed_over(source)]
                warnings += anatomy_warnings(found[0], source)
                reasons = dict.fromkeys(targets, "no pair serves it")
                self.runs.append(RunPlan(targets, label, reasons))
                t1w = found[0] if found[0].suffix != "T2w" else self.t1w_for(source)
                yield EstimatePlan(label, None, [source], t1w, warnings, *found)

    def pairs_passed_over(self, source: BidsFile) -> Iterator[str]:
        pairs = [c for c in self.pairing.candidates if c.usable and c.session == source.session]
        if self.pairing.links.is_spoken_for(source):
            yield f"The field that the dataset names for {source.name} is no usable pair."
        elif pairs:
            names = " and ".join(file.name for file in pairs[0].sources)
            yield (
                f"{source.name} gets the weaker, fieldmap-less estimate, although its session "
                "has a "
                f"pair ({names}). If that has the same shim, name it by B0FieldSource or "
                "IntendedFor."
            )

    def t1w_for(self, scan: BidsFile) -> BidsFile | None:
        files = [f for f in self.anatomicals() if f.suffix != "T2w"]
        if found := best_anatomical(files, scan, self.files):
            return found[0]
        self.problems += [file.problem for file in files if file.problem and file.suffix == "T1w"][
            :1
        ]
        return None

    def anatomicals(self) -> list[BidsFile]:
        files = (f for f in self.files if f.suffix in ANATOMICAL_SUFFIXES and f.is_magnitude)
        return [file for file in files if self.selection.passes_filters(file)]

    def report_unusable(self, candidate: Candidate, others_work: bool) -> None:
        """A field that cannot be estimated is an error, unless nothing is lost with it."""
        meant = [file for file in self.pairing.meant_for(candidate) if file in self.chosen]
        if broken := [file.problem for file in (*candidate.members, *meant) if file.problem]:
            self.problems += broken
            return
        problem = why_unusable(candidate)
        served = all(file in self.pairing.choices or file in self.guided for file in meant)
        if served and (meant or (others_work and not candidate.sources)):
            self.notes.append(f"A field was passed over. {problem}")
        else:
            self.problems.append(problem)

    def reason_left(self, file: BidsFile) -> str:
        pairing = self.pairing
        if file not in self.chosen:
            return "the filter file leaves it out"
        if file.no_target or file.problem:
            return file.no_target or cause_of(file)
        if file in pairing.undecided:
            return "several fields fit it equally (name one, in its IntendedFor)"
        if any(pairing.declared(file, candidate) for candidate in pairing.candidates):
            return "its field cannot be estimated"
        if pairing.links.is_spoken_for(file):
            return "its field map is not an opposed pair"
        return "no field is meant for it (set B0FieldSource or IntendedFor)"

    def reason_unused(self, file: BidsFile) -> str:
        if file not in self.chosen:
            return "the filter file leaves it out"
        if file.problem or file.no_source:
            return cause_of(file)
        if not file.is_magnitude:
            return file.no_target or "it is not a magnitude image"
        homes = [c for c in self.pairing.candidates if file in c.members]
        if not homes:
            return "it is not named _epi or _m0scan, and is in no B0FieldIdentifier of a pair"
        if not any(candidate.usable for candidate in homes):
            return "its field cannot be estimated"
        if any(file in candidate.sources for candidate in homes):
            return "no chosen scan needs its field"
        return "a shorter echo or a reference scan serves in its place"

    def problems_of_left(self, file: BidsFile) -> Iterator[SucorError]:
        """Faults in a scan that has no field, where the fault may be the very reason."""
        links, names = self.pairing.links, file.links["B0FieldSource"]
        if file not in self.chosen or file.no_target:
            return
        known = {name for other in self.files for name in other.links["B0FieldIdentifier"]}
        peers = [f for f in links.series if (f.suffix, f.session) == ("dwi", file.session)]
        may_pair = file in peers and len(peers) > 1
        needed = may_pair or self.selection.from_anatomy
        if file.problem and (needed or not isinstance(file.problem, MissingMetadataError)):
            yield file.problem
        elif names and known.isdisjoint(names) and not any(f.problem for f in links.epis):
            cause = f"its B0FieldSource {names[0]!r} is no scan's B0FieldIdentifier"
            yield SucorError(file.path, cause, "Make the two match")

    def nothing_found(self, folder: Path) -> SucorError:
        if not self.chosen:
            remedy = "Check --session-label and the filter file"
            return SucorError(folder, "has no scans in the chosen sessions", remedy)
        remedy = "Add a reverse scan as fmap/*_epi, or give opposed runs one B0FieldIdentifier"
        if self.hints:
            remedy += "; failing that, --from-anatomy takes the field from a T1w or T2w"
        return SucorError(folder, "has no scans of opposite polarity that belong together", remedy)

    def misnamed(self, field_is_lacking: bool) -> Iterator[str]:
        """Files in fmap that would be reverse scans under the right name."""
        members = {file for candidate in self.pairing.candidates for file in candidate.members}
        for file in usable(f for f in self.files if f in self.chosen and f not in members):
            beside_epi = any(epi.run == file.run for epi in self.pairing.links.epis)
            if file.datatype == "fmap" and field_is_lacking and not beside_epi:
                yield (
                    f"{file.name} was ignored: a reverse scan in fmap must end in _epi. Rename it, "
                    "with its JSON, bval and bvec files."
                )


def cause_of(file: BidsFile) -> str:
    problem = file.problem or file.no_source
    assert problem
    own = problem.file == str(file.path)
    return problem.cause if own else f"{Path(problem.file).name} {problem.cause}"


def why_unusable(candidate: Candidate) -> SucorError:
    if useless := [file.no_source for file in candidate.members if file.no_source]:
        return useless[0]
    try:
        require_field(scans := scans_of(candidate.sources))
    except SucorError as error:
        return error
    return distorted_alike(scans)


def source_warnings(sources: Sequence[BidsFile], targets: Sequence[BidsFile]) -> Iterator[str]:
    for file in dict.fromkeys([*sources, *targets]):
        if file.overridden:
            direction = file.metadata["PhaseEncodingDirection"]
            yield f"{file.name}: its direction, {direction}, was given by --pe-dir."
    if len({scan.readout_source == "fallback" for scan in scans_of([*sources, *targets])}) > 1:
        yield (
            "A fallback readout time is mixed with real ones, so the size of the "
            "correction may be wrong."
        )
    if len({tuple(shim) for file in sources if (shim := shim_setting(file.metadata))}) > 1:
        yield "The scans of this estimate differ in their shim settings."
