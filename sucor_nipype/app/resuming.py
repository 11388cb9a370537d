"""Sharing folders between jobs, and not doing again what is done."""

from __future__ import annotations

import fcntl
import hashlib
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ..bids.derivatives import estimate_outputs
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
    with (folder / f"sub-{subject}.lock").open("a") as file:
        try:
            fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except (BlockingIOError, PermissionError):
            say(f"sub-{subject}: waiting for another job on this subject")
            fcntl.lockf(file, fcntl.LOCK_EX)
        except OSError:
            pass  # some cluster file systems have no locks; jobs on different subjects need none
        yield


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
    facts: list[object] = [
        job.workflow_name,
        job.options,
        plan.problems,
        plan.uncorrected,
        plan.unused,
        plan.notes,
    ]
    for estimate in plan.estimates:
        files = [
            *estimate.sources,
            *estimate.targets,
            *filter(None, [estimate.t1w, estimate.anatomy]),
        ]
        tables = [path for file in files for path in files_beside(file.path)]
        facts += [
            estimate.label,
            estimate.warnings,
            len(estimate.sources),
            [file.metadata for file in files],
        ]
        facts += stamps(
            [
                *(file.path for file in files),
                *tables,
                *estimate_outputs(estimate, job.output_dir).paths(),
            ]
        )
    subject = job.output_dir / f"sub-{plan.subject}"
    facts += stamps(
        [
            Path(f"{subject}.html"),
            log_path(job.output_dir, plan.subject),
            *sorted(subject.glob("figures/*.svg")),
        ]
    )
    return hashlib.sha256(ascii(facts).encode()).hexdigest()


def is_finished(job: Job, plan: SubjectPlan) -> bool:
    stamp = stamp_path(job, plan)
    return stamp.is_file() and stamp.read_text() == fingerprint(job, plan)


def mark_finished(job: Job, plan: SubjectPlan) -> None:
    with suppress(SucorError):  # without the stamp, the subject is only done again
        write_text(stamp_path(job, plan), fingerprint(job, plan))
