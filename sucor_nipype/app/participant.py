"""The BIDS-App's participant level: a few subjects at a time, so that memory stays flat."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack

from ..bids.derivatives import check_destination, describe_dataset
from ..bids.settings import refuse_other_settings, settings_of
from ..console import say
from ..errors import SucorError
from ..io.layout import WORK_FOLDER
from ..reports.methods import PRECOMPUTED
from .job import Job, Outcome
from .resuming import clear_partial_files, is_finished, mark_finished, subject_lock
from .scan_log import write_log
from .summary import plan_lines, summary_lines, write_page


def dry_run(job: Job, subjects: Sequence[str]) -> int:
    failed = False
    for subject in subjects:
        plan = job.plan(subject)
        say("\n".join(plan_lines(plan, job.options)))
        for problem in plan.problems:
            say(f"error: {problem}", error=True)
        failed |= bool(plan.problems)
    return int(failed)


def run_participants(job: Job, subjects: Sequence[str]) -> int:
    check_destination(job.bids_dir, job.output_dir)
    if job.work_dir:
        check_destination(job.bids_dir, job.work_dir)
    if not job.overwrite:
        refuse_other_settings(job.output_dir, subjects, job.options, job.selection)
    describe_dataset(job.bids_dir, job.output_dir, settings_of(job.options, job.selection))
    # niworkflows loads Matplotlib, which would otherwise write under HOME.
    (job.work / "matplotlib").mkdir(parents=True, exist_ok=True)
    os.environ["MPLCONFIGDIR"] = str(job.work / "matplotlib")

    lines: list[str] = []
    problems: list[SucorError] = []
    has_bold = False
    for outcome in run_batches(job, subjects):
        lines += summary_lines(job, outcome)
        problems += outcome.problems
        plan = outcome.plan
        served = (plan.targets_of(e) for e in plan.estimates if e.for_fmriprep)
        has_bold |= any(file.suffix == "bold" for files in served for file in files)
    say("\n".join(["", "Summary", *lines, *(["", PRECOMPUTED] if has_bold else [])]))
    for message in dict.fromkeys(map(str, problems)):
        say(f"error: {message}", error=True)
    return int(bool(problems))


def run_batches(job: Job, subjects: Sequence[str]) -> Iterator[Outcome]:
    from .engine import run_plans
    from .plugins import subjects_at_once

    size = subjects_at_once(job)
    for start in range(0, len(subjects), size):
        outcomes = [Outcome(job.plan(subject)) for subject in subjects[start : start + size]]
        if job.stop_on_first_crash and (
            bad := [outcome for outcome in outcomes if outcome.problems]
        ):
            yield bad[0]
            return
        with ExitStack() as locks:
            todo = []
            for outcome in outcomes:
                plan = outcome.plan
                if not plan.exists:
                    if (job.bids_dir / f"sub-{plan.subject}").is_dir() and plan.subject.isalnum():
                        write_log(job, outcome, finished=True)
                    continue
                for folder in dict.fromkeys(
                    [(job.output_dir / WORK_FOLDER).resolve(), job.work.resolve()]
                ):
                    locks.enter_context(subject_lock(folder / "locks", plan.subject))
                clear_partial_files(job, plan.subject)
                if is_finished(job, plan):
                    say(f"sub-{plan.subject}: up to date")
                    outcome.published = {estimate.label for estimate in plan.estimates}
                    outcome.corrected = {file.name for file in plan.targets}
                else:
                    write_log(job, outcome, finished=False)
                    todo.append(outcome)
            run_plans(job, todo)
            for outcome in todo:
                try:
                    write_page(job, outcome)
                except SucorError as error:
                    outcome.failures.append(error)
                write_log(job, outcome, finished=True)
                if not outcome.failures:
                    mark_finished(job, outcome.plan)
        yield from outcomes
        if job.stop_on_first_crash and any(outcome.problems for outcome in outcomes):
            return
