"""The group level: tables and a page for a study, from the sidecars and logs alone."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import SucorError
from ..io.atomic import write_columns, write_json, write_text
from ..io.layout import field_sidecars, figure_path
from ..io.record import Measures, Record, read_record
from ..io.scan_log import FAILED, LoggedScan, log_path, read_log
from ..io.sidecars import name_parts, text_list
from ..io.text import read_json
from ..qc.upgrades import upgrade_flags
from .group_runs import RUN_COLUMNS, Row, by_urgency, corrected_rows, logged_row, mark_outliers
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
        item.name: {"Description": item.metadata["description"]}
        | ({"Units": item.metadata["units"]} if item.metadata["units"] else {})
        for item in fields(Measures)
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


def write_group(subjects: Sequence[str], folder: Path, bids_dir: Path) -> Group:
    """Write ``group_sucor.html`` and the two tables. The page lists unreadable sidecars."""
    group = Group([], [], [])
    for subject in subjects:
        add_subject(group, subject, folder, bids_dir)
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
    )
    write_text(folder / "group_sucor.html", page)
    return group


def add_subject(group: Group, subject: str, folder: Path, bids_dir: Path) -> None:
    """The log is newer than any files that an earlier run left."""
    logged: list[LoggedScan] = []
    runs: list[Row] = []
    for source in [log := log_path(folder, subject), *field_sidecars(folder, [subject])]:
        try:
            if source is log:
                logged += read_log(folder, subject)
                continue
            record = upgraded(source, bids_dir)
        except SucorError as error:
            group.problems.append(str(error))
            logged.append(LoggedScan(None, [], FAILED, str(error)))
            continue
        group.rows.append(row := row_for(source, record))
        figures = (figure_path(source, f"thumbnail{n + 1}") for n in range(len(record.targets)))
        thumbnails = [path.relative_to(folder) if path.exists() else None for path in figures]
        runs += corrected_rows(subject, row["fmapid"], record, thumbnails)
    group.runs.extend(logged_row(subject, scan) for scan in logged)
    group.runs.extend(run for run in runs if all(run["scan"] != scan.name for scan in logged))


def write_table(path: Path, columns: Mapping[str, Any], rows: Sequence[Row]) -> None:
    write_columns(path, {name: [cell(row[name]) for row in rows] for name in columns})
    write_json(path.with_suffix(".json"), columns)


def upgraded(sidecar: Path, bids_dir: Path) -> Record:
    """A record, with a flag if its release is known to have gone wrong on such scans."""
    record = read_record(sidecar, Record)
    uris = text_list(read_json(sidecar), "Sources", sidecar)
    if doubts := upgrade_flags(record, [bids_dir / uri.removeprefix("bids:raw:") for uri in uris]):
        record = replace(record, flags=doubts + record.flags, status="check")
    return record


def row_for(sidecar: Path, record: Record) -> Row:
    entities = name_parts(sidecar.stem)[0]
    return {
        "participant_id": f"sub-{entities['sub']}",
        "session_id": f"ses-{entities['ses']}" if "ses" in entities else None,
        "fmapid": entities["fmapid"],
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
