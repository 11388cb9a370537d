"""A subject's log of the scans that were not corrected, for the group level."""

from __future__ import annotations

from pathlib import Path

from .record import FORMAT_VERSION, Stored, read_record

FAILED, LEFT_OUT = "failed", "left out"


class LoggedScan(Stored, frozen=True):
    """One without a ``name`` is a failure of the subject, or of the ``sessions`` that were run."""

    name: str | None
    sessions: list[str]
    status: str
    reason: str


class ScanLog(Stored, frozen=True):
    scans: list[LoggedScan]
    sucor_format_version: int = FORMAT_VERSION


def log_path(output_dir: Path, subject: str, finished: bool = True) -> Path:
    """A job that is killed leaves the unfinished log, in which no scan was corrected."""
    return output_dir / "logs" / f"sub-{subject}_scans.json{'' if finished else '.partial'}"


def logged_subjects(output_dir: Path) -> list[str]:
    return [path.name[4:].partition("_")[0] for path in output_dir.glob("logs/sub-*_scans.json*")]


def read_log(output_dir: Path, subject: str) -> list[LoggedScan]:
    paths = (log_path(output_dir, subject, finished) for finished in (False, True))
    return next((read_record(path, ScanLog).scans for path in paths if path.exists()), [])
