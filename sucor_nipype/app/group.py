"""The BIDS-App's group level."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from ..bids.derivatives import check_destination
from ..bids.index import natural
from ..console import say
from ..errors import SucorError
from ..io.layout import field_sidecars, run_sidecars
from ..io.scan_log import FAILED, logged_subjects
from ..reports.group import write_group
from ..reports.group_runs import mixtures


def run_group(bids_dir: Path, output_dir: Path, requested: Sequence[str]) -> int:
    check_destination(bids_dir, output_dir)
    present = {*logged_subjects(output_dir), *(path.name[4:] for path in output_dir.glob("sub-*/"))}
    chosen = {label.removeprefix("sub-") for label in requested} or present
    subjects = sorted(chosen & present, key=natural)
    has_results = field_sidecars(output_dir, subjects) or any(
        run_sidecars(output_dir, s) for s in subjects
    )
    if not has_results and chosen.isdisjoint(logged_subjects(output_dir)):
        raise SucorError(
            output_dir, "holds no estimates", "Run the participant level into it first"
        )
    group = write_group(subjects, output_dir)
    flagged = sum(row["status"] != "pass" for row in group.rows)
    doubted = sum(run["status"] == "check" for run in group.runs)
    counts = f"{len(group.rows)} estimates, {flagged} to check, and {doubted} scans to check"
    say(f"{counts}: {output_dir / 'group_sucor.html'}")
    for mixture in mixtures(group.runs):
        say(f"warning: {mixture}")
    if failed := dict.fromkeys(
        run["participant_id"] for run in group.runs if run["outcome"] == FAILED
    ):
        say(f"failed, wholly or in part: {', '.join(failed)}")
    for problem in group.problems:
        say(f"error: {problem}", error=True)
    return int(bool(group.problems))
