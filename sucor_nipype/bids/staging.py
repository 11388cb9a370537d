"""Writing a field's or a batch's derivatives under their BIDS names, in a working folder."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..core.space.types import Array
from ..io import itk
from ..io.atomic import copy_file, write_json, write_text
from ..io.layout import figure_path, sidecar_beside
from ..io.nifti import open_image
from ..io.record import RECORD_KEY, Flag, TargetRecord, to_json
from ..io.sdcflows import never_parallel
from ..pipeline.merging import merge_runs
from ..pipeline.resample import CorrectedScan
from ..pipeline.scan_fit import ScanFit
from ..pipeline.write import sidecar_of, write
from ..qc.t1w import Agreement
from ..reports.review import FieldReview, draw_scan
from .outputs import Merge, Outputs, uri


@dataclass(frozen=True)
class FieldContext:
    """What a run's derivatives need of its field, beyond the field itself.

    ``t1w`` is the T1w's URI, and ``agreement`` is there only if the T1w can judge the field.
    ``why_none`` says why a field that was planned could not be fitted.
    """

    label: str | None = None
    coefficients: Path | None = None
    t1w: str | None = None
    head_to_t1w: Array | None = None
    agreement: Agreement | None = None
    why_none: str | None = None


def stage_field(
    root: Path, outputs: Outputs, images: Mapping[str, Path], review: FieldReview
) -> None:
    for kind in outputs.files.keys() - {"json"}:
        copy_file(images[kind], root / outputs.files[kind], link=True)
    stage_figures(root, outputs, review.figures)
    write_json(root / outputs.files["json"], outputs.metadata | to_json(review.record))


def stage_figures(root: Path, outputs: Outputs, figures: Mapping[str, str]) -> None:
    for kind, svg in figures.items():
        write_text(root / figure_path(outputs.files["json"], kind), svg)


def stage_batch(
    root: Path, scans: Sequence[tuple[ScanFit, Outputs, FieldContext]], merges: Sequence[Merge]
) -> list[TargetRecord]:
    """Resample, review and write some fitted scans, and merge those that are to be."""
    merges = [merge for merge in merges if can_merge([scans[n][0] for n in merge.members])]
    records, sidecars, kept = [], [], {}
    for number, (fit, outputs, context) in enumerate(scans):
        corrected = CorrectedScan(fit)
        write(corrected, {k: root / path for k, path in outputs.files.items() if k != "json"})
        flags = [*corrected.record.flags]
        if context.why_none:
            flags.append(
                Flag("field_left_out", f"{fit.scan.name} has no field, since {context.why_none}")
            )
        records.append(corrected.record.replace(fmapid=context.label, flags=flags))
        sidecars.append(sidecar_of(corrected, records[-1]) | outputs.metadata)
        if not fit.has_field:
            sidecars[-1]["Sources"] = outputs.metadata["Sources"][:1]
        stage_figures(root, outputs, draw_scan(corrected))
        stage_transforms(root, outputs, fit, context)
        write_json(root / outputs.files["json"], sidecars[-1])
        if any(number in merge.members for merge in merges):
            kept[number] = corrected, root / outputs.files["image"]
    for merge in merges:
        runs, its_sidecars = zip(*((kept[n], sidecars[n]) for n in merge.members), strict=True)
        stage_merge(root, merge.outputs, runs, its_sidecars)
        stage_transforms(root, merge.outputs, *scans[merge.members[0]][::2])
    return records


def can_merge(fits: Sequence[ScanFit]) -> bool:
    """If not, each run gets a warning that says why."""
    if unfit := [fit.scan.name for fit in fits if not fit.fitted_with or fit.table_doubt]:
        cause = f"{', '.join(unfit)} could not be realigned by a sound gradient table"
    elif len({fit.fitted_with for fit in fits}) > 1:
        cause = "they do not cover the same part of the brain"
    else:
        return True
    for fit in fits:
        fit.warnings.append(f"The DWI runs were not merged, since {cause}.")
    return False


def stage_merge(
    root: Path,
    outputs: Outputs,
    runs: Sequence[tuple[CorrectedScan, Path]],
    sidecars: Sequence[Mapping[str, Any]],
) -> None:
    files = {kind: root / path for kind, path in outputs.files.items()}
    gains = merge_runs(runs, files)
    shared = {
        key: value
        for key, value in sidecars[0].items()
        if key != RECORD_KEY and all(sidecar.get(key) == value for sidecar in sidecars)
    }
    write_json(files["json"], shared | outputs.metadata | {"MergeGains": gains})


def stage_transforms(root: Path, outputs: Outputs, fit: ScanFit, context: FieldContext) -> None:
    """The transforms, and the sidecars of the reference and the mask."""
    files = outputs.files
    # fMRIPrep would apply an overruled field as it stands. With no transform, it stops instead.
    if "to_fmap" in files and context.coefficients and fit.coregistration.sign == 1:
        knots = open_image(context.coefficients)
        centre = knots.affine[:3, :3] @ (np.array(knots.shape) - 1) / 2 + knots.affine[:3, 3]
        pose = never_parallel(fit.head_to_boldref(), knots.affine, fit.scan.series.affine, centre)
        itk.write_affine(root / files["to_fmap"], pose)
    if "reference" not in files:
        return
    about = {
        "Sources": [uri(files["image"])],
        "SpatialReference": outputs.metadata["SpatialReference"],
    }
    write_json(root / sidecar_beside(files["reference"]), about | {"SkullStripped": False})
    write_json(root / sidecar_beside(files["mask"]), about | {"Type": "Brain"})
    if context.head_to_t1w is not None:
        # ITK's transforms take the points of the image that is resampled onto.
        t1w_to_native = fit.model.head_to_native @ np.linalg.inv(context.head_to_t1w)
        itk.write_affine(root / files["to_t1w"], t1w_to_native)
        sources = [uri(files["reference"]), context.t1w]
        write_json(root / sidecar_beside(files["to_t1w"]), {"Sources": sources})
