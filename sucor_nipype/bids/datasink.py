"""Putting an estimate's results in the output folder, each file whole and the sidecar last."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..io import itk
from ..io.atomic import copy_file, remove_stale, write_json
from ..io.content import read_context, write_context
from ..io.layout import WORK_FOLDER, figure_path, subject_folder
from ..io.motion import motion_path
from ..io.nifti import open_image
from ..io.record import Record, to_json
from ..io.sdcflows import never_parallel
from ..options import Options
from .derivatives import EstimateOutputs, TargetOutputs, sidecar_beside

# The outputs of an interface, by their names without ``out_``.
Files = Mapping[str, Path]


def publish(
    outputs: EstimateOutputs,
    estimate: Files,
    corrected: Sequence[Files],
    merged: Sequence[Mapping[str, Any]],
    to_t1w: Path | None,
    figures: Mapping[str, Path],
    record: Record,
    options: Options,
) -> None:
    outputs.sidecar.unlink(missing_ok=True)
    for kind, path in outputs.images.items():
        copy_file(estimate[kind], path)
    for stale in figure_path(outputs.sidecar, "").parent.glob(
        figure_path(outputs.sidecar, "*").name
    ):
        stale.unlink()
    for kind, figure in figures.items():
        copy_file(figure, figure_path(outputs.sidecar, kind))
    for target, files in zip(outputs.targets, corrected, strict=True):
        modulated = options.jacobian and not target.is_map
        applied = {"Interpolation": options.interpolation, "JacobianModulation": modulated}
        applied |= {"Realigned": True} if "motion" in files else {}
        files = {**files, "boldref_transform": corrected[target.leader]["boldref_transform"]}
        publish_target(replace(target, metadata=target.metadata | applied), files, estimate)
        publish_run(target, files, to_t1w)
    for target, joined in zip(outputs.merges, merged, strict=True):
        if "file" in joined:
            more = {"Realigned": True, "MergeGains": joined["gains"]}
            publish_target(replace(target, metadata=target.metadata | more), joined, estimate)
            first = corrected[target.leader]
            publish_run(target, {k: v for k, v in first.items() if k != "confounds"}, to_t1w)
        else:
            remove_stale(*target.paths())
    write_json(outputs.sidecar, outputs.metadata | to_json(record))


def publish_target(target: TargetOutputs, files: Files, estimate: Files) -> None:
    series = open_image(files["file"])
    temporary = files["file"].is_relative_to(subject_folder(target.image).parent / WORK_FOLDER)
    copy_file(files["file"], target.image, link=temporary)
    for copy, original in target.tables.items():
        write_context(copy, read_context(original, series.count))
    for kind in "bval", "bvec":
        copy_or_remove(files.get(kind), target.sidecar.with_suffix(f".{kind}"))
    copy_table(files.get("motion"), motion_path(target.image))
    if target.transform:
        knots = open_image(estimate["coeff"])
        centre = knots.affine[:3, :3] @ (np.array(knots.shape) - 1) / 2 + knots.affine[:3, 3]
        motion = never_parallel(
            itk.read_affine(files["boldref_transform"]),
            knots.affine,
            series.affine,
            centre,
        )
        itk.write_affine(target.transform, motion)
    write_json(target.sidecar, target.metadata)


def publish_run(target: TargetOutputs, files: Files, to_t1w: Path | None) -> None:
    """``to_t1w`` takes world points of the field's head."""
    if (run := target.run) is None:
        return
    about = {
        "Sources": [f"bids::{bids_path(target.image)}"],
        "SpatialReference": target.metadata["SpatialReference"],
    }
    copy_file(files["reference"], run.reference)
    write_json(sidecar_beside(run.reference), about | {"SkullStripped": False})
    copy_file(files["mask"], run.mask)
    write_json(sidecar_beside(run.mask), about | {"Type": "Brain"})
    copy_table(files.get("confounds"), run.confounds)
    if to_t1w is None:
        remove_stale(run.to_t1w, sidecar_beside(run.to_t1w))
        return
    # ITK's transforms take the points of the image that is resampled onto.
    from_t1w = itk.read_affine(files["transform"]) @ np.linalg.inv(itk.read_affine(to_t1w))
    itk.write_affine(run.to_t1w, from_t1w)
    write_json(
        sidecar_beside(run.to_t1w), {"Sources": [f"bids::{bids_path(run.reference)}", run.t1w]}
    )


def bids_path(path: Path) -> str:
    return path.relative_to(subject_folder(path).parent).as_posix()


def copy_or_remove(source: Path | None, path: Path) -> None:
    """An earlier run's file would no longer describe the new image."""
    copy_file(source, path) if source else remove_stale(path)


def copy_table(source: Path | None, path: Path) -> None:
    for ending in ".json", ".tsv":
        copy_or_remove(source and source.with_suffix(ending), path.with_suffix(ending))
