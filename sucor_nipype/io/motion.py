"""The ``desc-motion`` table: a run's head motion in world axes. For fMRIPrep's, see `confounds`."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from ..core.space.rigid import rigid_matrix, rigid_parameters
from ..core.space.types import Array
from ..errors import SucorError
from .atomic import write_columns, write_json
from .nifti import ImageFile, stem
from .text import as_number, read_cells, read_json

PARAMETERS = [f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz"]
DISPLACEMENT = "framewise_displacement"
UNREGISTERED = "unregistered"
WITHIN = "within_volume_displacement"
FOREIGN_COLUMNS = {"global_signal", "dvars", "std_dvars", "rmsd", "trans_x_derivative1"}
HEAD_RADIUS_MM = 50
# The displacement that is given to a volume that could not be registered, so that it is censored.
UNREGISTERED_MM = 10.0
OWN_TABLE = (
    "Give the desc-motion table that --realign wrote for another echo or part, with its JSON "
    "sidecar; or use --realign"
)
WORDS = {
    "trans": (
        "mm",
        "Translation of the head from its usual position, along the world's {} axis (RAS)",
    ),
    "rot": (
        "rad",
        "The {} part of the rotation vector that rotates the head from its usual position, about "
        "the middle of the field of view and before the translation",
    ),
}
SIDECAR = {
    f"{kind}_{axis}": {"Description": words.format(axis), "Units": units}
    for kind, (units, words) in WORDS.items()
    for axis in "xyz"
} | {
    DISPLACEMENT: {
        "Description": "Sum of the absolute changes in MCFLIRT's six parameters, with rotations at "
        f"{HEAD_RADIUS_MM} mm (Power et al., 2012), or at the radius of a smaller head. It is "
        f"{UNREGISTERED_MM:g} at a volume that could not be registered",
        "Units": "mm",
    },
    UNREGISTERED: {
        "Description": "1 for a volume that could not be registered, and is to be censored. Its "
        "row repeats that of the nearest volume that could"
    },
}


def middle_of(series: ImageFile) -> Array:
    """The shift from the middle of the field of view to the world."""
    middle = series.affine @ [*(np.array(series.shape) - 1) / 2, 1]
    return rigid_matrix(np.r_[0, 0, 0, middle[:3]])


def as_parameters(motions: Iterable[Array], series: ImageFile) -> Array:
    """(volumes, 6): translations in mm, then a rotation vector in radians."""
    frame = middle_of(series)
    rows = [rigid_parameters(np.linalg.solve(frame, motion @ frame)) for motion in motions]
    return np.roll(rows, 3, axis=1).round(7) + 0.0


def as_motions(rows: Array, series: ImageFile) -> list[Array]:
    frame = middle_of(series)
    return [frame @ rigid_matrix(np.roll(row, 3)) @ np.linalg.inv(frame) for row in rows]


def motion_path(corrected: Path) -> Path:
    """Where the table of a corrected run goes."""
    run, _, suffix = stem(corrected).partition("_desc-preproc_")
    # Runs that share a name and a folder, as an ASL series and its M0 do, need a table each.
    label = "motion" if suffix in ("bold", "asl") else f"motion{suffix}"
    return corrected.with_name(f"{run}_desc-{label}_timeseries.tsv")


def poses_path(table: Path) -> Path:
    """Where what its rows cannot hold is kept: the slices' poses, and the field's change."""
    return table.with_suffix(".npz")


def write_motion(
    path: Path, parameters: Array, displacement: Array, unregistered: Sequence[int] = ()
) -> Path:
    """``displacement`` is the framewise displacement of the confounds."""
    columns: dict[str, Iterable[str]] = {
        name: [f"{v:.7f}" for v in values]
        for name, values in zip(PARAMETERS, parameters.T, strict=True)
    }
    columns[DISPLACEMENT] = as_cells(displacement)
    if unregistered:
        columns[UNREGISTERED] = [str(int(n in unregistered)) for n in range(len(parameters))]
    write_json(path.with_suffix(".json"), {name: SIDECAR[name] for name in columns})
    return write_columns(path, columns)


def as_cells(values: Array) -> Iterable[str]:
    return ("n/a" if np.isnan(value) else f"{value + 0.0:.8g}" for value in values)


def has_own_sidecar(path: Path) -> bool:
    sidecar = path.with_suffix(".json")
    found = read_json(sidecar) if sidecar.is_file() else {}
    return all(found.get(name) == SIDECAR[name] for name in PARAMETERS)


def read_unregistered(path: Path) -> list[int]:
    head, *body = read_cells(path)
    cells = (dict(zip(head, line, strict=False)).get(UNREGISTERED) for line in body)
    return [index for index, cell in enumerate(cells) if as_number(cell)]


def read_motion(path: Path) -> Array:
    head, *body = read_cells(path)
    if FOREIGN_COLUMNS.intersection(head):
        cause = "is a confounds table, whose motion has FSL's axes, signs and centre"
        raise SucorError(path, cause, OWN_TABLE)
    try:
        columns = [head.index(name) for name in PARAMETERS]
        rows = np.array([[as_number(line[column]) for column in columns] for line in body], float)
    except (ValueError, IndexError):
        rows = np.array([np.nan])
    if not rows.size or not np.isfinite(rows).all():
        cause = f"does not have a number in each row of the columns {', '.join(PARAMETERS)}"
        raise SucorError(path, cause, OWN_TABLE)
    return rows
