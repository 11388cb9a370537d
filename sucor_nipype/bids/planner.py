"""Making a subject's plan. Every EPI image is accounted for."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..errors import SucorError
from ..io.phase import USUAL_MM_PER_HZ
from ..io.scans import distorted_alike, require_field
from ..io.sidecars import shim_setting
from ..options import T1W, Options
from .anatomy import anatomy_label, anatomy_warnings, best_anatomical
from .candidates import Candidate, Origin
from .estimators import Estimator, sdcflows_estimators, with_given_directions
from .fallback import UnservedRun, sharing_a_fit, unserved_runs
from .index import ANATOMICAL_SUFFIXES, BidsFile, index_subject
from .labels import assign_labels, fmriprep_warnings
from .links import Links, grouped, scans_of, usable
from .merging import merge_notes
from .plan import EstimatePlan, RunPlan, SubjectPlan, shared_name
from .ranking import Pairing
from .selection import Selection
from .settings import settings_of


def plan_subject(root: Path, subject: str, options: Options, selection: Selection) -> SubjectPlan:
    try:
        files = index_subject(root, subject, options, selection.pe_dirs, selection.undistorted)
    except OSError as error:
        cause = f"cannot be read ({error.strerror})"
        problem = SucorError(error.filename, cause, "Check its permissions")
        return SubjectPlan(subject, problems=[problem], exists=False)
    except SucorError as error:
        return SubjectPlan(subject, problems=[error], exists=False)
    plan = Planner(files, options, selection).plan(root / f"sub-{subject}")
    if T1W in options.output_spaces and plan.runs and not plan.space:
        cause = "has no readable T1w, so its runs cannot be written in that space"
        remedy = "Add one, check the filter file, or leave T1w out of --output-spaces"
        problems = [*plan.problems, SucorError(root / f"sub-{subject}", cause, remedy)]
        left = plan.uncorrected | {file.name: "there is no T1w" for file in plan.targets}
        failed = plan.failed.union(file.name for file in plan.targets)
        return replace(
            plan, estimates=[], runs=[], problems=problems, uncorrected=left, failed=failed
        )
    return replace(
        plan, notes=[*plan.notes, *merge_notes(plan.targets if options.merge_dwi else [])]
    )


def usable_plan(root: Path, subject: str, options: Options, selection: Selection) -> SubjectPlan:
    """A plan with a field to estimate or a run to correct. Otherwise the first reason is raised."""
    plan = plan_subject(root.absolute(), subject.removeprefix("sub-"), options, selection)
    if plan.problems and not (plan.estimates or plan.runs):
        raise plan.problems[0]
    return plan


class Planner:
    """Sessions and targets are chosen after pairing, so that labels do not depend on the choice."""

    def __init__(self, files: Sequence[BidsFile], options: Options, selection: Selection) -> None:
        self.files, self.options, self.selection = files, options, selection
        kept = [file for file in files if file.datatype != "fmap" or selection.passes_filters(file)]
        self.pairing = Pairing(kept)
        self.chosen = {file for file in kept if selection.includes(file)}
        self.problems: list[SucorError] = []
        self.notes = list(self.pairing.notes)
        self.held_back: set[BidsFile] = set()
        self.runs: list[RunPlan] = []

    def plan(self, folder: Path) -> SubjectPlan:
        pairing = self.pairing
        estimators = sdcflows_estimators(Links(self.files))
        fields = [
            c
            for c in pairing.candidates
            if c.usable and (pairing.targets_of(c) or self.stands_alone(c))
        ]
        labels = assign_labels(fields, estimators + with_given_directions(self.files, estimators))
        estimates = [
            self.estimate(candidate, label, estimators)
            for candidate, label in zip(fields, labels, strict=True)
            if self.is_wanted(candidate, pairing.targets_of(candidate))
        ]
        for candidate in pairing.candidates:
            if not candidate.usable and self.is_wanted(candidate, pairing.meant_for(candidate)):
                self.report_unusable(candidate, bool(estimates))
        estimates += self.fallbacks(labels)

        sources = {file for estimate in estimates for file in estimate.sources}
        corrected = {file.path for run in self.runs for file in run.files}
        uncorrected, unused, failed = {}, {}, set()
        for file in (f for f in self.files if f.is_epi and self.selection.in_sessions(f)):
            if file.datatype != "fmap" and file.path not in corrected:
                uncorrected[file.name] = self.reason_left(file)
                if file in self.chosen and not file.no_target:
                    failed.add(file.name)
            elif file.datatype == "fmap" and file not in sources:
                unused[file.name] = self.reason_unused(file)
        self.notes += self.misnamed(
            any(file not in pairing.choices for file in pairing.links.series) or not estimates
        )
        if not (estimates or self.runs or self.problems):
            broken = [f.problem for f in self.files if f in self.chosen and f.is_epi and f.problem]
            self.problems = broken or [*self.nothing_found(folder)]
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
            settings=settings_of(self.options, self.selection),
            sessions=frozenset(f.session for f in self.files if self.selection.in_sessions(f)),
            dwi_names=frozenset(shared_name([f]) for f in self.files if f.suffix == "dwi"),
        )

    def stands_alone(self, candidate: Candidate) -> bool:
        """Whether a field is estimated even if no run here needs it: a pair that the dataset sets
        apart, or a map that no better field has displaced."""
        is_spare = candidate.is_phase_map and not self.pairing.choices
        return is_spare or candidate.origin <= Origin.EPI_FILES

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
            self.runs.append(RunPlan(run, label, {file: claims[file].reason for file in run}, t1w))
        estimate = EstimatePlan(label, candidate.identifier, candidate.sources, t1w, warnings)
        scans = scans_of(self.pairing.targets_of(candidate))
        if candidate.is_phase_map:
            shifts = (float(np.linalg.norm(scan.shift)) for scan in scans)
            mm_per_hz = max(shifts, default=USUAL_MM_PER_HZ)
            return replace(estimate, companions=candidate.members[1:], mm_per_hz=mm_per_hz)
        return estimate

    def fallbacks(self, labels: list[str]) -> Iterator[EstimatePlan]:
        """Plan the runs that no field map serves. The labels of their fields join the others."""
        runs = [run for run in unserved_runs(self.pairing, self.options) if self.is_sound(run)]
        for group in sharing_a_fit(runs):
            source, label = group[0].source, None
            found = best_anatomical(self.anatomicals(), source, self.files) if source else None
            if source is None:
                reason = (
                    "no field map serves it, and it has no PE axis or no volume to fit a field to"
                )
            elif found is None:
                reason = "no field map serves it, and there is no readable T1w, T2w or UNIT1"
                self.problems += [file.problem for file in self.anatomicals() if file.problem]
            elif not self.selection.from_anatomy:
                reason = "no field map serves it, and --no-from-anatomy was given"
            else:
                reason, label = "no field map serves it", anatomy_label(source, labels)
                labels.append(label)
            chosen = (
                [new for old, new in run.files.items() if old in self.chosen] for run in group
            )
            runs_files = [files for files in chosen if files]
            t1w = self.t1w_for(source or runs_files[0][0]) if runs_files else None
            wanted = [RunPlan(each, label, dict.fromkeys(each, reason), t1w) for each in runs_files]
            self.runs += wanted
            passed_over = [*self.pairs_passed_over(group)] if wanted else []
            if source and found and label and wanted:
                targets = [file for run in wanted for file in run.files]
                warnings = [*source_warnings([source], targets), *passed_over]
                warnings += anatomy_warnings(found[0], source)
                yield EstimatePlan(label, None, [source], t1w, warnings, *found)
            else:
                self.notes += passed_over

    def is_sound(self, run: UnservedRun) -> bool:
        """Whether a weaker correction would hide no fault. Faults of the run's own are reported."""
        faults = [
            fault
            for old, new in run.files.items()
            if old in self.chosen
            for fault in self.faults_of(old, new)
        ]
        self.problems += faults
        is_broken = any(file.problem for file in run.files.values())
        return not (faults or is_broken) and self.held_back.isdisjoint(run.files)

    def pairs_passed_over(self, runs: Sequence[UnservedRun]) -> Iterator[str]:
        for file in (next(iter(run.files)) for run in runs):
            pairs = [c for c in self.pairing.candidates if c.usable and c.session == file.session]
            if self.pairing.links.is_spoken_for(file):
                yield f"The field that the dataset names for {file.name} cannot be used."
            elif file in self.pairing.undecided:
                yield (
                    f"Several field maps fit {file.name} equally, so it gets none of them. "
                    "Name it in the IntendedFor of one."
                )
            elif pairs:
                names = " and ".join(source.name for source in pairs[0].sources)
                yield (
                    f"{file.name} does not get its session's field map ({names}), which is "
                    "meant for other scans. If it is for this too, say so by B0FieldSource."
                )

    def t1w_for(self, scan: BidsFile) -> BidsFile | None:
        """The nearest; or, if the runs are to share its space, that of the subject's first scan."""
        if T1W in self.options.output_spaces:
            scan = next((file for file in self.files if file.is_epi and file.scan), scan)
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
        """A field that cannot be estimated is an error, unless nothing is lost with it.

        The runs that it may be for are held back, so that a weaker field does not hide the fault.
        """
        meant = [file for file in self.pairing.meant_for(candidate) if file in self.chosen]
        broken = [file.problem for file in (*candidate.members, *meant) if file.problem]
        served = all(file in self.pairing.choices for file in meant)
        if candidate.is_phase_map and not meant:
            session = (f for f in self.pairing.links.series if f.session == candidate.session)
            served = all(f in self.pairing.choices or f.no_target for f in session)
        if candidate.is_phase_map and served:
            self.notes.append(f"A field map was passed over. {broken[0]}")
            return
        if not broken and served and (meant or (others_work and not candidate.sources)):
            self.notes.append(f"A field was passed over. {why_unusable(candidate)}")
            return
        self.problems += broken or [why_unusable(candidate)]
        self.held_back.update(meant or (f for f in self.files if f.session == candidate.session))

    def reason_left(self, file: BidsFile) -> str:
        if file not in self.chosen:
            return "the filter file leaves it out"
        if file.no_target or file.problem:
            return file.no_target or cause_of(file)
        return "its field cannot be estimated, or its run has a fault"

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

    def faults_of(self, file: BidsFile, completed: BidsFile) -> Iterator[SucorError]:
        """Faults in a scan that has no pair, where the fault may be the very reason."""
        links, names = self.pairing.links, file.links["B0FieldSource"]
        known = {name for other in self.files for name in other.links["B0FieldIdentifier"]}
        peers = (f for f in links.series if f.path.parent == file.path.parent)
        # DWI runs that are named for two directions are a field map, which lacks its metadata.
        may_pair = file.suffix == "dwi" and len({f.entities.get("dir") for f in peers} - {None}) > 1
        if problem := (file if may_pair else completed).problem:
            yield problem
        elif names and known and known.isdisjoint(names) and not any(f.problem for f in links.epis):
            cause = f"its B0FieldSource {names[0]!r} is no scan's B0FieldIdentifier"
            yield SucorError(file.path, cause, "Make the two match")

    def nothing_found(self, folder: Path) -> Iterator[SucorError]:
        """A subject without EPI scans is no error, unless the user chose some that it lacks."""
        if self.chosen:
            self.notes.append("There is no EPI run to correct.")
        else:
            remedy = "Check --session-label and the filter file"
            yield SucorError(folder, "has no scans in the chosen sessions", remedy)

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
