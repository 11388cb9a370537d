"""The last step of the path: a corrected scan as files, with what the next command needs."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import nibabel as nb
import numpy as np

from ..core.space.types import Array
from ..io.atomic import copy_file, refuse_to_overwrite, remove_stale, write_json
from ..io.confounds import write_confounds
from ..io.content import CORRECTED_MARK, write_context
from ..io.encoding import ASSUMED
from ..io.gradients import write_table
from ..io.motion import DISPLACEMENT, motion_path, poses_path, write_motion
from ..io.nifti import header_like, image_like, stem, write_image, write_volumes
from ..io.record import RECORD_KEY, TargetRecord, to_json
from ..io.sidecars import LINK_KEYS
from ..motion.model import write_model
from .resample import CorrectedScan

Paths = Mapping[str, Path]
# The files that tell of a run over time, whatever its space.
TABLES = ("motion", "poses", "confounds")


def corrected_header(like: nb.Nifti1Image, dtype: type = np.float32) -> nb.Nifti1Header:
    header = header_like(like, like.shape, dtype)
    header["intent_name"] = CORRECTED_MARK
    return header


def header_of(corrected: CorrectedScan) -> nb.Nifti1Header:
    like = corrected.like
    return corrected_header(like) if corrected.fit.has_field else header_like(like, like.shape)


def files_for(image: Path) -> dict[str, Path]:
    """A corrected image, and the tables that may go with it."""
    paths = {kind: image.with_name(f"{stem(image)}.{kind}") for kind in ("json", "bval", "bvec")}
    if stem(image).endswith("_asl"):
        paths["context"] = image.with_name(f"{stem(image)}context.tsv")
    paths["confounds"] = image.with_name(f"{stem(image)}_desc-confounds_timeseries.tsv")
    paths |= {"motion": motion_path(image), "poses": poses_path(motion_path(image))}
    return {"image": image, **paths}


def with_sidecars(paths: Paths) -> list[Path]:
    """The files, and the JSON files that describe the columns of their tables."""
    tables = (paths[kind] for kind in ("motion", "confounds") if kind in paths)
    return [*paths.values(), *(table.with_suffix(".json") for table in tables)]


def sidecar_of(corrected: CorrectedScan, record: TargetRecord) -> dict[str, Any]:
    """The scan's own, less the links by which a later tool would correct it a second time."""
    scan, fit = corrected.scan, corrected.fit
    dropped = *LINK_KEYS, ASSUMED, *scan.assumed
    keys = {key: value for key, value in corrected.metadata.items() if key not in dropped}
    if scan.content.is_time_series:
        keys.setdefault("SliceTimingCorrected", False)
    keys["SusceptibilityCorrection"] = record.field_kind
    keys["Interpolation"] = fit.reference.options.interpolation
    keys["JacobianModulation"] = any(fit.modulated)
    if fit.model.realigned:
        keys["Realigned"] = True
    status = {"Status": record.status, "Reasons": [flag.reason for flag in record.flags]}
    return keys | {RECORD_KEY: status | to_json(record)}


def write(
    corrected: CorrectedScan, paths: Paths, volumes: Iterable[Array] | None = None
) -> dict[str, Path]:
    """Write a corrected scan, its sidecar last.

    Parameters
    ----------
    corrected
        The scan.
    paths
        The files that are wanted, by the keys of `files_for`, and ``reference`` and ``mask``. One
        that does not apply to this scan is removed, since it would describe an earlier result.
    volumes
        In place of the scan's own corrected volumes.

    Returns
    -------
    dict
        Those of the ``paths`` that were written.
    """
    scan, like = corrected.scan, corrected.like
    refuse_to_overwrite([], with_sidecars(paths))
    volumes = corrected.volumes() if volumes is None else volumes
    write_volumes(paths["image"], header_of(corrected), volumes)
    remove_stale(*(path for path in with_sidecars(paths) if path != paths["image"]))
    for kind, table in ("bval", scan.bvals), ("bvec", corrected.bvecs):
        if kind in paths and table is not None:
            write_table(paths[kind], table)
        elif kind in paths and (broken := scan.table_file(kind)) and broken.is_file():
            copy_file(broken, paths[kind])  # as it was, for the user to mend
    if "context" in paths and (types := scan.content.volume_types):
        write_context(paths["context"], types)
    if "reference" in paths:
        write_image(paths["reference"], image_like(like, corrected.reference.data))
    if "mask" in paths:
        write_image(paths["mask"], image_like(like, corrected.mask.astype(np.uint8)))
    if "motion" in paths and corrected.confounds:
        displacement, unregistered = (
            corrected.confounds[DISPLACEMENT],
            corrected.fit.model.unregistered,
        )
        write_motion(paths["motion"], corrected.motion_parameters, displacement, unregistered)
    model = corrected.fit.model
    if (
        "poses" in paths
        and not model.outliers
        and (model.transform.slopes or model.transform.torn.any())
    ):
        write_model(paths["poses"], model)
    if "confounds" in paths and corrected.confounds:
        write_confounds(paths["confounds"], corrected.confounds)
    if "json" in paths:
        write_json(paths["json"], sidecar_of(corrected, corrected.record))
    return {kind: path for kind, path in paths.items() if path.exists()}


def sparing(paths: Paths, inputs: Iterable[Path], corrected: CorrectedScan) -> dict[str, Path]:
    """Less the tables that are inputs, as when x.nii becomes x.nii.gz. They still hold, unless
    the b-vectors are rotated, and that is refused."""
    taken = {path.resolve() for path in inputs}
    changed = [paths["image"], paths["bvec"]] if corrected.fit.model.outliers else [paths["image"]]
    refuse_to_overwrite(taken, changed)
    return {kind: path for kind, path in paths.items() if path.resolve() not in taken}
