"""The group level: tables and a page for a study, from the sidecars and logs alone."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, get_type_hints

import numpy as np
from msgspec.structs import asdict

from ..errors import SucorError
from ..io.atomic import write_columns, write_json, write_text
from ..io.record import Measures
from ..io.scan_log import FAILED, LoggedScan, read_log
from .group_runs import (
    RUN_COLUMNS,
    Row,
    by_urgency,
    corrected_row,
    logged_row,
    mark_outliers,
    mixtures,
)
from .stored import StoredField, read_subject
from .templating import render

BINS = 24
COLUMNS: dict[str, dict[str, Any]] = {
    "participant_id": {"Description": "The subject"},
    "session_id": {"Description": "The session of the estimate's first scan"},
    "fmapid": {"Description": "The label of the estimate in its files' names"},
    "status": {
        "Description": "The QC status",
        "Levels": {"pass": "No flag was raised", "check": "Look at its page"},
    },
    "flags": {"Description": "The codes of the flags raised, parted by commas"},
    "reasons": {"Description": "The flags in plain words"},
    "method": {"Description": "The estimator. anatomy has no reverse scan, and is the weakest"},
    "targets": {"Description": "How many scans the field corrected"},
    **{
        name: {"Description": column.description}
        | ({"Units": column.units} if column.units else {})
        for name, hint in get_type_hints(Measures, include_extras=True).items()
        for column in hint.__metadata__
    },
    "notes": {"Description": "The codes of the notes, which are facts and need no action"},
}
SHOWN = {
    "misplaced_percent": "Misplaced (%)",
    "pair_ncc_before": "NCC before",
    "pair_ncc_after": "NCC after",
    "detail_ncc_after": "Detail NCC after",
    "t1w_mi_before": "T1w MI before",
    "t1w_mi_after": "T1w MI after",
    "motion_mm": "Motion (mm)",
    "framewise_displacement_mm": "Mean FD (mm)",
    "largest_shift_mm": "Shift (mm)",
    "poor_support_percent": "Poor support (%)",
}
RUN_SHOWN = {
    "run_motion_mm": "Motion (mm)",
    "framewise_displacement_mm": "Mean FD (mm)",
    "motion_outliers": "Motion outliers",
    "tsnr": "tSNR",
    "neighbour_correlation": "Neighbours",
    "eddy_current_mm": "Eddy (mm)",
    "outlier_slices_percent": "Outlier slices (%)",
    "misplaced_percent": "Misplaced (%)",
}
CHARTED = (
    "misplaced_percent",
    "pair_ncc_after",
    "detail_ncc_after",
    "t1w_mi_after",
    "motion_mm",
    "framewise_displacement_mm",
    "largest_shift_mm",
    "poor_support_percent",
)


@dataclass(frozen=True)
class Chart:
    title: str
    low: float
    high: float
    counts: list[int]
    flagged: list[int]


@dataclass(frozen=True)
class Group:
    rows: list[dict[str, Any]]
    runs: list[Row]
    problems: list[str]


def write_group(subjects: Sequence[str], folder: Path) -> Group:
    """Write ``group_sucor.html`` and the two tables. The page lists unreadable sidecars."""
    group = Group([], [], [])
    for subject in subjects:
        add_subject(group, subject, folder)
    rows = group.rows
    mark_outliers(group.runs)
    runs = by_urgency(group.runs)
    write_table(folder / "group_sucor.tsv", COLUMNS, rows)
    write_table(folder / "group_sucor_runs.tsv", RUN_COLUMNS, runs)
    page = render(
        "group.html",
        rows=sorted(rows, key=lambda row: (row["status"] == "pass", row["pair_ncc_after"] or 0)),
        runs=runs,
        subjects=len(subjects),
        failed=[*dict.fromkeys(run["participant_id"] for run in runs if run["outcome"] == FAILED)],
        flags=Counter(code for run in runs for code in (run["flags"] or "").split(",") if code),
        charts=[
            chart(name, rows) for name in CHARTED if any(row[name] is not None for row in rows)
        ],
        shown=SHOWN,
        run_shown=RUN_SHOWN,
        problems=group.problems,
        mixtures=[*mixtures(runs)],
    )
    write_text(folder / "group_sucor.html", page)
    return group


def add_subject(group: Group, subject: str, folder: Path) -> None:
    """The log is newer than any files that an earlier run left."""
    stored, logged = read_subject(folder, subject), []
    try:
        logged = read_log(folder, subject)
    except SucorError as error:
        stored.problems.insert(0, error)
    group.problems.extend(map(str, stored.problems))
    logged += [LoggedScan(None, [], FAILED, str(error)) for error in stored.problems]
    group.rows.extend(row_for(subject, field) for field in stored.fields)
    # What one job's filter left out, another job may have corrected.
    corrected = {scan.record.name for scan in stored.scans}
    logged = [scan for scan in logged if scan.status == FAILED or scan.name not in corrected]
    group.runs.extend(logged_row(subject, scan) for scan in logged)
    for scan in stored.scans:
        if all(scan.record.name != other.name for other in logged):
            group.runs.append(corrected_row(subject, scan, stored, folder))


def write_table(path: Path, columns: Mapping[str, Any], rows: Sequence[Row]) -> None:
    write_columns(path, {name: [cell(row[name]) for row in rows] for name in columns})
    write_json(path.with_suffix(".json"), columns)


def row_for(subject: str, field: StoredField) -> Row:
    record = field.record
    return {
        "participant_id": f"sub-{subject}",
        "session_id": field.session and f"ses-{field.session}",
        "fmapid": field.label,
        "status": record.status,
        "flags": ",".join(dict.fromkeys(flag.code for flag in record.flags)) or None,
        "reasons": " ".join(flag.reason for flag in record.flags) or None,
        "method": record.method,
        "targets": len(record.targets),
        **asdict(record.measures),
        "notes": ",".join(dict.fromkeys(note.code for note in record.notes)) or None,
    }


def cell(value: object) -> str:
    """One TSV cell. Text cannot break the row, or start a formula in a spreadsheet."""
    if not isinstance(value, str):
        return "n/a" if value is None else f"{value:.6g}"
    text = re.sub(r"[\s\x00-\x1f]+", " ", value).strip().replace('"', "'")
    return re.sub(r"(^|[,;] ?)(?=[=+\-@])", r"\1'", text)


def chart(name: str, rows: Sequence[dict[str, Any]]) -> Chart:
    values = [row[name] for row in rows if row[name] is not None]
    flagged = [row[name] for row in rows if row[name] is not None and row["status"] != "pass"]
    low, high = min(values), max(max(values), min(values) + 0.01)
    counts = [np.histogram(part, BINS, (low, high))[0].tolist() for part in (values, flagged)]
    units = COLUMNS[name].get("Units")
    return Chart(
        COLUMNS[name]["Description"] + (f" ({units})" if units else ""), low, high, *counts
    )
