"""The BIDS-App's group level."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from ..bids.derivatives import check_destination, field_sidecars
from ..bids.index import subject_labels
from ..console import say
from ..errors import SucorError
from ..reports.group import write_group


def run_group(bids_dir: Path, output_dir: Path, requested: Sequence[str]) -> int:
    check_destination(bids_dir, output_dir)
    sidecars = (
        field_sidecars(output_dir, subject_labels(output_dir, requested))
        if any(output_dir.glob("sub-*/"))
        else []
    )
    if not sidecars:
        raise SucorError(
            output_dir, "holds no estimates", "Run the participant level into it first"
        )
    group = write_group(sidecars, output_dir, bids_dir)
    flagged = sum(row["status"] != "pass" for row in group.rows)
    say(f"{len(group.rows)} estimates, {flagged} to check: {output_dir / 'group_sucor.html'}")
    for row in (row for row in group.rows if "run_again" in (row["flags"] or "")):
        say(f"{row['participant_id']} {row['fmapid']}: {row['reasons']}")
    for problem in group.problems:
        say(f"error: {problem}", error=True)
    return int(bool(group.problems))
