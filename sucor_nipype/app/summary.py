"""Telling the user about a subject: the plan, the closing summary and the page."""

from __future__ import annotations

from collections.abc import Iterator

from ..bids.index import BidsFile
from ..bids.plan import SubjectPlan
from ..io.record import TargetRecord
from ..options import Options
from ..reports.estimators import summary_of
from ..reports.report import write_report
from ..reports.stored import StoredSubject, read_subject
from .job import Job, Outcome

STEP_WORDS = {
    "shim": "shim",
    "motion": "motion",
    "diffusion_motion": "motion",
    "slice_to_volume": "slice-to-volume",
    "eddy_currents": "eddy currents",
    "outliers": "outlier slices",
    "t1w_space": "in the T1w's space",
}


def described(file: BidsFile) -> str:
    if file.scan is None or file.scan.assumed or file.phase_map:
        return file.relative
    return f"{file.relative} ({file.scan.encoding.code}, {file.scan.encoding.readout_time:.4g} s)"


def plan_lines(plan: SubjectPlan, options: Options) -> Iterator[str]:
    yield f"sub-{plan.subject}"
    for estimate in plan.estimates:
        yield f"  field {estimate.label}"
        yield from (f"    from      {described(source)}" for source in estimate.sources)
        if estimate.anatomy:
            yield f"    and       {estimate.anatomy.relative}"
            yield f"              because {estimate.why_anatomy}"
        for run in (run for run in plan.runs if run.fmapid == estimate.label):
            for target in run.files:
                yield f"    corrects  {described(target)}"
                yield f"              because {run.reasons[target]}"
        if estimate.checked_by:
            yield f"    checks by {estimate.checked_by.relative}"
        yield from (f"    warning: {warning}" for warning in estimate.warnings)
    for run in (run for run in plan.runs if run.fmapid is None):
        for target in run.files:
            yield f"  no field: {target.relative}"
            yield f"              because {run.reasons[target]}"
    if plan.runs:
        yield f"  motion and eddy currents are {'corrected' if options.realign else 'left'}"
    if plan.space:
        yield f"  the runs are written in the space of {plan.space.relative}"
    yield from (f"  not corrected: {name}: {reason}" for name, reason in plan.uncorrected.items())
    yield from (f"  not used: {name}: {reason}" for name, reason in plan.unused.items())
    yield from (f"  warning: {note}" for note in plan.notes)


def remarks(outcome: Outcome, stored: StoredSubject) -> Iterator[str]:
    plan = outcome.plan
    failed = {f.name: "see the errors" for f in plan.targets if f.name not in outcome.corrected}
    for name, reason in (plan.uncorrected | failed).items():
        yield f"not corrected: {name}: {reason}"
    yield from (f"not used: {name}: {reason}" for name, reason in plan.unused.items())
    yield from (f"warning: {note}" for note in plan.notes)
    planned = {estimate.label for estimate in plan.estimates}
    for label in (field.label for field in stored.fields):
        if label not in outcome.published and (label in planned or label not in plan.labels):
            yield (
                f"warning: the files of {label} are from an earlier run, and fMRIPrep may still "
                "use them. Remove them."
            )


def treatment(target: TargetRecord) -> str:
    field = "no field" if target.field_kind == "none" else f"{target.field_kind} field"
    steps = (words for step, words in STEP_WORDS.items() if step in target.steps)
    return f"{target.name} ({', '.join([field, *steps])})"


def summary_lines(job: Job, outcome: Outcome) -> Iterator[str]:
    plan = outcome.plan
    stored = read_subject(job.output_dir, plan.subject) if plan.exists else StoredSubject()
    yield f"sub-{plan.subject}" + (
        "" if any(f.label in outcome.published for f in stored.fields) else ": no field"
    )
    for field in (field for field in stored.fields if field.label in outcome.published):
        record = field.record
        yield f"  {field.label}: {record.status} ({summary_of(record)})"
        yield from (f"    corrected: {treatment(target)}" for target in record.targets)
        yield from (f"    check: {flag.reason}" for flag in record.flags)
        yield from (f"    note: {note.reason}" for note in record.notes)
        warnings = [*record.warnings, *(w for target in record.targets for w in target.warnings)]
        yield from (f"    warning: {warning}" for warning in dict.fromkeys(warnings))
    for target in (scan.record for scan in stored.scans if scan.record.fmapid is None):
        if target.name in outcome.corrected:
            yield f"  corrected: {treatment(target)}"
            yield from (f"    check: {flag.reason}" for flag in target.flags)
            yield from (f"    warning: {warning}" for warning in target.warnings)
    yield from (f"  {remark}" for remark in remarks(outcome, stored))


def write_page(job: Job, outcome: Outcome) -> None:
    """It shows all that the folder has of the subject, also from jobs on its other sessions."""
    subject = outcome.plan.subject
    stored = read_subject(job.output_dir, subject)
    write_report(
        job.output_dir / f"sub-{subject}.html",
        f"sub-{subject}",
        stored.fields,
        stored.scans,
        problems=[str(problem) for problem in outcome.problems],
        notes=[remark[0].upper() + remark[1:] for remark in remarks(outcome, stored)],
    )
