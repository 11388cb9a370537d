"""Telling the user about a subject: the plan, the closing summary and the page."""

from __future__ import annotations

from collections.abc import Iterator

from ..bids.index import BidsFile
from ..bids.plan import SubjectPlan
from ..errors import SucorError
from ..io.layout import field_sidecars, figure_path
from ..io.record import Record, read_record
from ..io.sidecars import name_parts
from ..reports.report import FIGURES, Section, write_report
from .job import Job, Outcome


def described(file: BidsFile) -> str:
    return (
        f"{file.relative} ({file.scan.encoding.code}, {file.scan.encoding.readout_time:.4g} s)"
        if file.scan
        else file.relative
    )


def plan_lines(plan: SubjectPlan) -> Iterator[str]:
    yield f"sub-{plan.subject}"
    for estimate in plan.estimates:
        yield f"  field {estimate.label}"
        yield from (f"    from      {described(source)}" for source in estimate.sources)
        if estimate.anatomy:
            yield f"    and       {estimate.anatomy.relative}"
            yield f"              because {estimate.why_anatomy}"
        for target in estimate.targets:
            yield f"    corrects  {described(target)}"
            yield f"              because {estimate.reasons[target]}"
        if estimate.t1w and not estimate.anatomy:
            yield f"    checks by {estimate.t1w.relative}"
        yield from (f"    warning: {warning}" for warning in estimate.warnings)
    yield from (f"  not corrected: {name}: {reason}" for name, reason in plan.uncorrected.items())
    yield from (f"  not used: {name}: {reason}" for name, reason in plan.unused.items())
    yield from (f"  warning: {note}" for note in plan.notes)


def sections(job: Job, subject: str) -> list[Section]:
    """Every estimate of a subject in the output folder, also from jobs on its other sessions."""
    found = []
    for sidecar in field_sidecars(job.output_dir, [subject]):
        try:
            record = read_record(sidecar, Record)
        except SucorError:
            continue  # the group level reports it
        numbers = range(1, len(record.targets) + 1)
        kinds = [
            *FIGURES,
            *(f"{kind}{number}" for number in numbers for kind in ("target", "motion", "outliers")),
        ]
        figures = {kind: path for kind in kinds if (path := figure_path(sidecar, kind)).exists()}
        found.append(Section(name_parts(sidecar.stem)[0]["fmapid"], record, figures))
    return found


def corrected_names(outcome: Outcome, estimates: list[Section]) -> set[str]:
    fresh = [estimate for estimate in estimates if estimate.label in outcome.published]
    return {target.name for estimate in fresh for target in estimate.record.targets}


def remarks(outcome: Outcome, estimates: list[Section]) -> Iterator[str]:
    plan, corrected = outcome.plan, corrected_names(outcome, estimates)
    failed = {
        t.name: "see the errors"
        for e in plan.estimates
        for t in e.targets
        if t.name not in corrected
    }
    yield from (
        f"not corrected: {name}: {reason}" for name, reason in (plan.uncorrected | failed).items()
    )
    yield from (f"not used: {name}: {reason}" for name, reason in plan.unused.items())
    yield from (f"warning: {note}" for note in plan.notes)
    planned = {estimate.label for estimate in plan.estimates}
    for label in (estimate.label for estimate in estimates):
        if label not in outcome.published and (label in planned or label not in plan.labels):
            yield (
                f"warning: the files of {label} are from an earlier run, and fMRIPrep may still "
                "use them. Remove them."
            )


def summary_lines(job: Job, outcome: Outcome) -> Iterator[str]:
    plan = outcome.plan
    estimates = sections(job, plan.subject) if plan.exists else []
    yield f"sub-{plan.subject}" + ("" if outcome.published else ": no field")
    for estimate in estimates:
        if estimate.label not in outcome.published:
            continue
        record = estimate.record
        yield f"  {estimate.label}: {record.status} ({record.summary})"
        yield from (f"    corrected: {target.name}" for target in record.targets)
        yield from (f"    check: {flag.reason}" for flag in record.flags)
        yield from (f"    note: {note.reason}" for note in record.notes)
        warnings = record.warnings + [
            warning for target in record.targets for warning in target.warnings
        ]
        yield from (f"    warning: {warning}" for warning in dict.fromkeys(warnings))
    yield from (f"  {remark}" for remark in remarks(outcome, estimates))


def write_page(job: Job, outcome: Outcome) -> None:
    subject = outcome.plan.subject
    estimates = sections(job, subject)
    write_report(
        job.output_dir / f"sub-{subject}.html",
        f"sub-{subject}",
        estimates,
        problems=[str(problem) for problem in outcome.problems],
        notes=[remark[0].upper() + remark[1:] for remark in remarks(outcome, estimates)],
    )
