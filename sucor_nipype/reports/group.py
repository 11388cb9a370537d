"""The group level: one table and one page for a study, from the sidecars alone."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import asdict, dataclass, fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import SucorError
from ..io.atomic import write_json, write_text
from ..io.record import Measures, Record, read_record
from ..io.sidecars import name_parts, spare_metadata
from ..io.text import as_number, read_json
from ..qc.flags import upgrade_flags
from .templating import render

BINS = 24
LONGEST_GRADIENT_ECHO = 0.04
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
    problems: list[str]


def write_group(sidecars: Sequence[Path], folder: Path, bids_dir: Path) -> Group:
    """Write ``group_sucor.tsv``, ``.json`` and ``.html``. The page lists unreadable sidecars."""
    rows, problems = [], []
    for sidecar in sidecars:
        try:
            rows.append(row_for(sidecar, bids_dir))
        except SucorError as error:
            problems.append(str(error))
    lines = [list(COLUMNS), *([cell(row[name]) for name in COLUMNS] for row in rows)]
    write_text(folder / "group_sucor.tsv", "".join("\t".join(line) + "\n" for line in lines))
    write_json(folder / "group_sucor.json", COLUMNS)
    ranked = sorted(rows, key=lambda row: (row["status"] == "pass", row["pair_ncc_after"] or 0))
    charts = [chart(name, rows) for name in CHARTED if any(row[name] is not None for row in rows)]
    page = render("group.html", rows=ranked, charts=charts, shown=SHOWN, problems=problems)
    write_text(folder / "group_sucor.html", page)
    return Group(rows, problems)


def are_gradient_echoes(sidecar: Path, bids_dir: Path) -> bool:
    """Whether the raw scans' own sidecars or, without a word there, their folder says so."""
    for source in read_json(sidecar).get("Sources") or [""]:
        scan = bids_dir / str(source).removeprefix("bids:raw:")
        metadata = spare_metadata(scan)
        seconds = as_number(metadata.get("EchoTime"))
        likely = seconds < LONGEST_GRADIENT_ECHO if seconds else scan.parent.name == "func"
        if not likely or "SE" in str(metadata.get("ScanningSequence")):
            return False
    return True


def row_for(sidecar: Path, bids_dir: Path) -> dict[str, Any]:
    record, entities = read_record(sidecar, Record), name_parts(sidecar.stem)[0]
    if (doubts := [*upgrade_flags(record)]) and not are_gradient_echoes(sidecar, bids_dir):
        record = replace(record, flags=doubts + record.flags, status="check")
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
