"""Keeping a subject's log of scans: before the work, in case the job is killed, and after it."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress

from ..errors import SucorError
from ..io.atomic import remove_stale, write_json
from ..io.record import to_json
from ..io.scan_log import FAILED, LEFT_OUT, LoggedScan, ScanLog, log_path, read_log
from ..io.sidecars import name_parts
from .job import Job, Outcome

UNFINISHED = "its job has not finished, or was killed"


def entries(outcome: Outcome, sessions: list[str]) -> Iterator[LoggedScan]:
    plan, errors = outcome.plan, [*map(str, outcome.problems)]

    def entry(name: str, status: str, reason: str) -> LoggedScan:
        session = name_parts(name)[0].get("ses")
        if status == FAILED:
            causes = [error for error in errors if name in error] or errors
            reason = "; ".join(filter(None, [reason, " ".join(causes)]))
        return LoggedScan(name, [session] if session else [], status, reason or UNFINISHED)

    found = [entry(f.name, FAILED, "") for f in plan.targets if f.name not in outcome.corrected]
    for name, reason in plan.uncorrected.items():
        found.append(entry(name, FAILED if name in plan.failed else LEFT_OUT, reason))
    yield from found
    if untold := [error for error in errors if not any(error in scan.reason for scan in found)]:
        yield LoggedScan(None, sessions, FAILED, " ".join(untold))


def write_log(job: Job, outcome: Outcome, finished: bool) -> None:
    """What jobs on the subject's other sessions have logged stays."""
    subject, kept = outcome.plan.subject, []
    sessions = [label.removeprefix("ses-") for label in job.selection.sessions]
    with suppress(SucorError):
        earlier = read_log(job.output_dir, subject) if sessions else []
        kept = [
            scan for scan in earlier if scan.sessions and set(scan.sessions).isdisjoint(sessions)
        ]
    scans = sorted([*kept, *entries(outcome, sessions)], key=lambda scan: scan.name or "")
    with suppress(SucorError):  # then the page cannot be written either, which is reported
        write_json(log_path(job.output_dir, subject, finished), to_json(ScanLog(scans)))
    if finished:
        remove_stale(log_path(job.output_dir, subject, finished=False))
