"""The table of a run's head motion, under fMRIPrep's names."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..core.space.rigid import rigid_matrix, rigid_parameters
from ..core.space.types import Array
from ..errors import SucorError
from .atomic import write_json, write_text
from .nifti import ImageFile, stem
from .text import as_number, read_cells

PARAMETERS = [f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz"]
DISPLACEMENT = "framewise_displacement"
HEAD_RADIUS_MM = 50
WORDS = {
    "trans": (
        "mm",
        "Translation of the head from its usual position, along the world's {} axis (RAS)",
    ),
    "rot": (
        "rad",
        "The {} part of the rotation vector that rotates the head from its usual position, about "
        "the "
        "middle of the field of view and before the translation",
    ),
}
SIDECAR = {
    f"{kind}_{axis}": {"Description": words.format(axis), "Units": units}
    for kind, (units, words) in WORDS.items()
    for axis in "xyz"
} | {
    DISPLACEMENT: {
        "Description": "Sum of the six absolute changes from the volume before, with rotations "
        f"taken at {HEAD_RADIUS_MM} mm (Power et al., 2012)",
        "Units": "mm",
    }
}


def middle_of(series: ImageFile) -> Array:
    """The shift from the middle of the field of view to the world."""
    middle = series.affine @ [*(np.array(series.shape) - 1) / 2, 1]
    return rigid_matrix(np.r_[0, 0, 0, middle[:3]])


def as_rows(motions: Sequence[Array], series: ImageFile) -> Array:
    frame = middle_of(series)
    rows = [rigid_parameters(np.linalg.solve(frame, motion @ frame)) for motion in motions]
    return np.roll(rows, 3, axis=1).round(7) + 0.0


def as_motions(rows: Array, series: ImageFile) -> list[Array]:
    frame = middle_of(series)
    return [frame @ rigid_matrix(np.roll(row, 3)) @ np.linalg.inv(frame) for row in rows]


def framewise_displacement(rows: Array) -> Array:
    """For each volume but the first."""
    return np.abs(np.diff(rows, axis=0)) @ np.repeat([1, HEAD_RADIUS_MM], 3)


def motion_path(corrected: Path) -> Path:
    """Where the table of a corrected run goes."""
    run, _, suffix = stem(corrected).partition("_desc-preproc_")
    # Runs that share a name and a folder, as an ASL series and its M0 do, need a table each.
    label = "motion" + suffix * (suffix not in ("bold", "asl"))
    return corrected.with_name(f"{run}_desc-{label}_timeseries.tsv")


def write_motion(path: Path, rows: Array) -> Path:
    steps = ["n/a", *(f"{step:.5f}" for step in framewise_displacement(rows))]
    lines = [[*PARAMETERS, DISPLACEMENT]]
    lines += [[*(f"{v:.7f}" for v in row), step] for row, step in zip(rows, steps, strict=True)]
    write_json(path.with_suffix(".json"), SIDECAR)
    return write_text(path, "".join("\t".join(line) + "\n" for line in lines))


def read_motion(path: Path) -> Array:
    head, *body = read_cells(path)
    try:
        columns = [head.index(name) for name in PARAMETERS]
        rows = np.array([[as_number(line[column]) for column in columns] for line in body], float)
    except (ValueError, IndexError):
        rows = np.array([np.nan])
    if not rows.size or not np.isfinite(rows).all():
        cause = f"does not have a number in each row of the columns {', '.join(PARAMETERS)}"
        raise SucorError(path, cause, "Give the table that --realign wrote")
    return rows
