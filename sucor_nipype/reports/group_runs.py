"""The group level's row for each scan: corrected, left out or failed."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..core.tissue.statistics import MAD_TO_SIGMA
from ..io.scan_log import FAILED, LEFT_OUT, LoggedScan
from ..io.sidecars import name_parts
from .stored import StoredScan, StoredSubject

Row = dict[str, Any]

RUN_COLUMNS: dict[str, dict[str, Any]] = {
    "participant_id": {"Description": "The subject"},
    "session_id": {"Description": "The session"},
    "scan": {"Description": "The raw file, or n/a for a fault that is no one scan's"},
    "outcome": {
        "Description": "What became of the scan",
        "Levels": {
            "corrected": "It is in the derivatives",
            LEFT_OUT: "It is no raw series, or a filter left it out",
            FAILED: "An error kept it from being corrected",
        },
    },
    "status": {"Description": "The QC status of a corrected scan: pass or check"},
    "flags": {"Description": "The codes of its flags and its field's, parted by commas"},
    "reason": {"Description": "Why it was not corrected, or is to be checked"},
    "fmapid": {"Description": "The field that was meant for it"},
    "field": {
        "Description": "The kind of field that corrected its susceptibility distortion",
        "Levels": {
            "pepolar": "From scans of different phase encoding",
            "gre": "From a gradient-echo field map",
            "fieldmapless": "From an anatomical image, which is weaker",
            "none": "The distortion remains",
        },
    },
    "realigned": {"Description": "Whether its head motion was corrected: yes or no"},
    "protocol": {"Description": "Its suffix, task and voxel size"},
    "volumes": {"Description": "How many volumes it has"},
    "run_motion_mm": {"Description": "Furthest that the brain's surface moved", "Units": "mm"},
    "framewise_displacement_mm": {"Description": "Mean, if it was realigned", "Units": "mm"},
    "within_volume_mm": {"Description": "Mean, if its slice order is known", "Units": "mm"},
    "motion_outliers": {"Description": "Volumes that its confounds mark for censoring"},
    "unregistered_volumes": {"Description": "Volumes that could not be registered"},
    "tsnr": {"Description": "Median temporal SNR in its mask"},
    "instability_percent": {"Description": "How far whole regions' signal strays", "Units": "%"},
    "neighbour_correlation": {"Description": "Of a DWI's volumes with their nearest directions"},
    "mean_difference_percent": {"Description": "An ASL series' control less label", "Units": "%"},
    "mask_ml": {"Description": "The volume of its mask", "Units": "ml"},
    "eddy_current_mm": {"Description": "Mean displacement by eddy currents", "Units": "mm"},
    "outlier_slices_percent": {"Description": "Slices of a DWI that had lost signal", "Units": "%"},
    "misplaced_percent": {"Description": "Brain that its field may leave 2 mm off", "Units": "%"},
    "outlier_in": {"Description": "The measures in which it stands out within its protocol"},
}
# The measures that runs are compared by, each with a deviation that is too small to matter. It is
# negative where less is worse.
COMPARED = {
    "run_motion_mm": 0.3,
    "framewise_displacement_mm": 0.03,
    "eddy_current_mm": 0.1,
    "outlier_slices_percent": 0.3,
    "misplaced_percent": 0.5,
    "instability_percent": 1,
    "tsnr": -2,
    "neighbour_correlation": -0.02,
}
AS_RECORDED = (
    *("volumes", "run_motion_mm", "framewise_displacement_mm", "within_volume_mm"),
    *("motion_outliers", "tsnr", "instability_percent", "neighbour_correlation"),
    *("mean_difference_percent", "mask_ml"),
)
# Iglewicz and Hoaglin's limit for robust z-scores, and the fewest runs that can give a scale.
MAX_Z, MIN_RUNS = 3.5, 5


def blank_row(subject: str, name: str | None, **values: Any) -> Row:
    session = name_parts(name or "")[0].get("ses")
    known = {"participant_id": f"sub-{subject}", "session_id": session and f"ses-{session}"}
    return dict.fromkeys([*RUN_COLUMNS, "thumbnail"]) | known | {"scan": name} | values


def logged_row(subject: str, scan: LoggedScan) -> Row:
    return blank_row(subject, scan.name, outcome=scan.status, reason=scan.reason)


def corrected_row(subject: str, scan: StoredScan, stored: StoredSubject, folder: Path) -> Row:
    """A scan has the flags of its field, and not those of the field's other scans."""
    target, field = scan.record, stored.field_of(scan.record)
    flags = [*(stored.flags_of_field(field) if field else ()), *target.flags]
    diffusion, realigned = target.diffusion, target.motion_outliers is not None
    thumbnail = scan.figures.get("thumbnail")
    return blank_row(
        subject,
        target.name,
        outcome="corrected",
        status="check" if flags else "pass",
        flags=",".join(dict.fromkeys(flag.code for flag in flags)) or None,
        reason=" ".join(flag.reason for flag in flags) or None,
        fmapid=target.fmapid,
        field=target.field_kind,
        realigned="no" if target.framewise_displacement_mm is None else "yes",
        protocol=target.protocol or name_parts(target.name)[1].partition(".")[0],
        **{name: getattr(target, name) for name in AS_RECORDED},
        unregistered_volumes=len(target.unregistered_volumes) if realigned else None,
        eddy_current_mm=float(np.mean(diffusion.eddy_current_mm))
        if diffusion and "eddy_currents" in target.steps
        else None,
        outlier_slices_percent=diffusion.outlier_percent
        if diffusion and "outliers" in target.steps
        else None,
        misplaced_percent=field.record.measures.misplaced_percent
        if field and target.field_sign
        else None,
        thumbnail=thumbnail and thumbnail.relative_to(folder),
    )


def mark_outliers(rows: Sequence[Row]) -> None:
    peers = defaultdict(list)
    for row in rows:
        for name in (name for name in COMPARED if row[name] is not None):
            peers[row["protocol"], name].append(row)
    for (_, name), alike in peers.items():
        values = np.array([row[name] for row in alike])
        excess = (values - np.median(values)) * np.sign(COMPARED[name])
        limit = MAX_Z * max(MAD_TO_SIGMA * float(np.median(np.abs(excess))), abs(COMPARED[name]))
        for index in np.flatnonzero((excess > limit) & (len(alike) >= MIN_RUNS)):
            alike[index]["outlier_in"] = ",".join(filter(None, [alike[index]["outlier_in"], name]))


def mixtures(rows: Sequence[Row]) -> Iterator[str]:
    """The protocols whose runs were not all corrected alike, which an analysis must allow for."""
    kinds: dict[str, Counter[str]] = defaultdict(Counter)
    for row in (row for row in rows if row["field"]):
        kinds[row["protocol"]][row["field"]] += 1
    for protocol, counts in kinds.items():
        if len(counts) > 1:
            listed = ", ".join(f"{kind}: {count}" for kind, count in counts.most_common())
            yield f"The runs of {protocol} got different kinds of field ({listed})."


def by_urgency(rows: Sequence[Row]) -> list[Row]:
    def rank(row: Row) -> tuple[bool, ...]:
        urgent = row["outcome"] == FAILED, row["status"] == "check", bool(row["outlier_in"])
        return tuple(not is_so for is_so in (*urgent, row["outcome"] == LEFT_OUT))

    return sorted(rows, key=rank)
