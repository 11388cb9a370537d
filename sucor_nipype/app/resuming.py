"""Sharing folders between jobs, and not doing again what is done."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from ..bids.datasink import existing_files
from ..bids.outputs import all_outputs
from ..bids.plan import SubjectPlan
from ..console import say
from ..errors import SucorError
from ..io.atomic import PARTIAL, write_text
from ..io.content import files_beside
from ..io.scan_log import log_path
from .job import Job


@contextmanager
def subject_lock(folder: Path, subject: str) -> Iterator[None]:
    """Wait for any other job on this subject. The lock ends with its process, however that ends."""
    folder.mkdir(parents=True, exist_ok=True)
    lock = FileLock(folder / f"sub-{subject}.lock")
    try:
        lock.acquire(timeout=0)
    except Timeout:
        say(f"sub-{subject}: waiting for another job on this subject")
        lock.acquire()
    except (OSError, NotImplementedError):
        pass  # some cluster file systems have no locks; jobs on different subjects need none
    try:
        yield
    finally:
        lock.release()


def clear_partial_files(job: Job, subject: str) -> None:
    """Remove what a killed run was writing."""
    for leftover in (job.output_dir / f"sub-{subject}").rglob(f".*{PARTIAL}"):
        leftover.unlink(missing_ok=True)


def stamp_path(job: Job, plan: SubjectPlan) -> Path:
    return job.work / "finished" / f"sub-{plan.subject}.txt"


def stamps(paths: Iterable[Path]) -> Iterator[tuple[str, int, int]]:
    for path in paths:
        with suppress(OSError):
            status = os.stat(path)
            yield str(path), status.st_size, status.st_mtime_ns


def fingerprint(job: Job, plan: SubjectPlan) -> str:
    """Changes with any input, option or output of a subject."""
    outputs, files = all_outputs(plan, job.options), [*plan.targets]
    files += [file for e in plan.estimates for file in (*e.inputs, e.t1w) if file]
    files += [run.t1w for run in plan.runs if run.t1w]
    paths = [path for file in files for path in (file.path, *files_beside(file.path))]
    paths += [path for each in outputs for path in existing_files(each, job.output_dir)]
    paths += [job.output_dir / f"sub-{plan.subject}.html", log_path(job.output_dir, plan.subject)]
    facts = [
        *(job.workflow_name, job.options, plan.problems, plan.uncorrected, plan.unused, plan.notes),
        *(outputs, [estimate.warnings for estimate in plan.estimates]),
        *([file.metadata for file in files], [*stamps(paths)]),
    ]
    return hashlib.sha256(ascii(facts).encode()).hexdigest()


def is_finished(job: Job, plan: SubjectPlan) -> bool:
    stamp = stamp_path(job, plan)
    return stamp.is_file() and stamp.read_text() == fingerprint(job, plan)


def mark_finished(job: Job, plan: SubjectPlan) -> None:
    with suppress(SucorError):  # without the stamp, the subject is only done again
        write_text(stamp_path(job, plan), fingerprint(job, plan))
