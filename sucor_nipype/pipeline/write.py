"""Writing a corrected scan with what the next command needs beside it."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path
from typing import Any

from ..core.space.types import Array
from ..io.atomic import refuse_to_overwrite, remove_stale, write_json
from ..io.content import write_context
from ..io.encoding import DIRECTION, READOUT
from ..io.gradients import write_table
from ..io.motion import motion_path, write_motion
from ..io.nifti import stem, write_volumes
from ..io.record import to_json
from ..io.sidecars import LINK_KEYS
from .fit import Correction, corrected_header


def beside(image: Path) -> dict[str, Path]:
    """The files that may go with a corrected image."""
    paths = {kind: image.with_name(f"{stem(image)}.{kind}") for kind in ("json", "bval", "bvec")}
    if stem(image).endswith("_asl"):
        paths["context"] = image.with_name(f"{stem(image)}context.tsv")
    table = motion_path(image)
    return paths | {"motion": table, "motion_json": table.with_suffix(".json")}


def applied(correction: Correction) -> dict[str, Any]:
    """The sidecar keys that say what was done."""
    keys = {
        "Interpolation": correction.run.options.interpolation,
        "JacobianModulation": any(correction.modulated),
    }
    return keys | ({"Realigned": True} if correction.realignment else {})


def sidecar_of(correction: Correction) -> dict[str, Any]:
    """The scan's own, less the links by which a later tool would correct it a second time."""
    scan = correction.scan
    kept = {key: value for key, value in scan.metadata.items() if key not in LINK_KEYS}
    encoding = {DIRECTION: scan.encoding.code, READOUT: scan.encoding.readout_time}
    status = {"Status": "check" if correction.checks() else "pass", "Reasons": correction.checks()}
    return (
        kept
        | encoding
        | applied(correction)
        | {"SucorCorrection": status | to_json(correction.record)}
    )


def write_corrected(
    correction: Correction,
    path: Path,
    volumes: Iterable[Array] | None = None,
    inputs: Iterable[Path] = (),
) -> dict[str, Path]:
    """Write the scan, and return the files beside it by the keys of `beside`.

    Any of those that are ``inputs`` stay as they are, unless the result would then be wrong.
    """
    scan, taken = correction.scan, {name.resolve() for name in inputs}
    paths = {kind: name for kind, name in beside(path).items() if name.resolve() not in taken}
    if correction.diffusion:
        refuse_to_overwrite(taken, [beside(path)["bvec"]])
    if "motion" not in paths:
        paths.pop("motion_json", None)
    refuse_to_overwrite([], paths.values())
    volumes = correction.volumes() if volumes is None else volumes
    write_volumes(path, corrected_header(scan.series.image), volumes)
    remove_stale(*paths.values())
    for kind, table in ("bval", scan.bvals), ("bvec", correction.bvecs):
        if kind in paths and table is not None:
            write_table(paths[kind], table)
    if "context" in paths and (types := scan.content.volume_types):
        write_context(paths["context"], types)
    if "motion" in paths and correction.rows is not None:
        write_motion(paths["motion"], correction.rows, correction.record.unregistered_volumes)
    if "json" in paths:
        write_json(paths["json"], sidecar_of(correction))
    return {kind: name for kind, name in paths.items() if name.exists()}
