"""Putting an estimate's results in the output folder, each file whole and the sidecar last."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..bids.derivatives import EstimateOutputs, TargetOutputs, figure_path
from ..io import itk
from ..io.atomic import copy_file, write_json, write_text
from ..io.content import read_context
from ..io.gradients import read_bvals, read_bvecs, write_table
from ..io.motion import motion_path, read_motion, write_motion
from ..io.nifti import open_image
from ..io.record import Record, to_json
from ..io.sdcflows import never_parallel
from ..options import Options

# The outputs of an interface, by their names without ``out_``.
Files = Mapping[str, Path]


def publish(
    outputs: EstimateOutputs,
    estimate: Files,
    corrected: Sequence[Files],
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
    write_json(outputs.sidecar, outputs.metadata | to_json(record))


def publish_target(target: TargetOutputs, files: Files, estimate: Files) -> None:
    series = open_image(files["file"])
    readers = {".bval": read_bvals, ".bvec": read_bvecs}
    for copy, original in target.tables.items():
        if copy.suffix in readers:
            write_table(copy, readers[copy.suffix](original, series.count))
        else:
            types = (name.replace("norf", "noRF") for name in read_context(original, series.count))
            write_text(copy, "".join(f"{line}\n" for line in ("volume_type", *types)))
    copy_file(files["file"], target.image)
    # The table of an earlier, realigned run would no longer describe this image.
    for suffix in ".tsv", ".json":
        motion_path(target.image).with_suffix(suffix).unlink(missing_ok=True)
    if "motion" in files:
        write_motion(motion_path(target.image), read_motion(files["motion"]))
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
