"""Writing a field's or a batch's derivatives under their BIDS names, in a working folder."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..io import itk
from ..io.atomic import copy_file, write_json, write_text
from ..io.layout import figure_path, sidecar_beside
from ..io.nifti import open_image, write_image
from ..io.record import MERGE_KEY, TargetRecord, to_json
from ..io.sdcflows import never_parallel
from ..options import NATIVE, T1W
from ..pipeline.anatomy import Anatomy
from ..pipeline.merging import merge_runs
from ..pipeline.resample import CorrectedScan
from ..pipeline.scan_fit import ScanFit
from ..pipeline.t1w_space import ScanInT1w, anatomical_images
from ..pipeline.write import sidecar_of, write
from ..qc.runs import unfitted_field_flags
from ..reports.review import FieldReview
from ..reports.run_figures import RunMaps, draw_scan
from .outputs import ON_GRID, Merge, Outputs, uri


@dataclass(frozen=True)
class Destination:
    """A scan's outputs in each of the wanted spaces, and what they need of its field and its T1w.

    ``t1w`` is a URI. ``why_none`` says why a field that was planned could not be fitted.
    """

    outputs: Mapping[str, Outputs]
    t1w: str | None = None
    label: str | None = None
    coefficients: Path | None = None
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


def stage_anatomy(root: Path, outputs: Outputs, anatomy: Anatomy) -> None:
    for kind, image in anatomical_images(anatomy).items():
        write_image(path := root / outputs.files[kind], image)
        sources = {"Sources": [uri(outputs.files["image"])], "Type": "Brain"}
        write_json(sidecar_beside(path), outputs.metadata | (sources if kind == "mask" else {}))


class Staged(NamedTuple):
    """A scan that has been written in one space."""

    corrected: CorrectedScan
    image: Path
    sidecar: dict[str, Any]


def stage_batch(
    root: Path, scans: Sequence[tuple[ScanFit, Destination]], merges: Sequence[Merge]
) -> list[TargetRecord]:
    """Resample, review and write some fitted scans, and merge those that are to be."""
    merges = [merge for merge in merges if can_merge([scans[n][0] for n in merge.members])]
    records, kept = [], {}
    for number, (fit, destination) in enumerate(scans):
        record, staged = stage_scan(root, fit, destination)
        records += [record] if record else []
        if any(number in merge.members for merge in merges):
            kept[number] = staged
    for merge in merges:
        for space in kept[merge.members[0]]:
            stage_merge(root, merge.outputs[space], [kept[n][space] for n in merge.members])
            stage_transforms(root, merge.outputs[space], *scans[merge.members[0]])
    return records


def stage_scan(
    root: Path, fit: ScanFit, destination: Destination
) -> tuple[TargetRecord | None, dict[str, Staged]]:
    """The first space gives the tables, the record and the figures, which hold for both."""
    spaces = [space for space in destination.outputs if space == NATIVE or fit.anatomy]
    record, staged = None, {}
    for space in spaces:
        corrected = CorrectedScan(fit) if space == NATIVE else ScanInT1w(fit)
        outputs = destination.outputs[space]
        paths = {k: root / path for k, path in outputs.files.items() if k in ON_GRID or not record}
        sidecar_path = paths.pop("json")
        if record is None:
            maps = RunMaps(corrected)
            write(corrected, paths, maps.watch(corrected.volumes()))
            record = completed(corrected.record, destination, spaces)
            stage_figures(root, outputs, draw_scan(corrected, maps))
        else:
            write(corrected, paths, corrected.resampled())
        sidecar = sidecar_of(corrected, record) | outputs.metadata
        if not fit.has_field:
            sidecar["Sources"] = outputs.metadata["Sources"][:1]
        stage_transforms(root, outputs, fit, destination)
        write_json(sidecar_path, sidecar)
        staged[space] = Staged(corrected, paths["image"], sidecar)
    return record, staged


def completed(
    record: TargetRecord, destination: Destination, spaces: Sequence[str]
) -> TargetRecord:
    flags = [*record.flags, *unfitted_field_flags(record.name, destination.why_none)]
    steps = record.steps + ["t1w_space"] * (T1W in spaces)
    return record.replace(fmapid=destination.label, flags=flags, steps=steps)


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


def stage_merge(root: Path, outputs: Outputs, runs: Sequence[Staged]) -> None:
    """By BIDS's rules each run inherits from the merged series' sidecar. So that has only what all
    of theirs have, and they all tell of the merge."""
    files = {kind: root / path for kind, path in outputs.files.items()}
    gains = merge_runs([(run.corrected, run.image) for run in runs], files)
    merge = {MERGE_KEY: {"Sources": outputs.metadata["Sources"], "Gains": gains}}
    for run in runs:
        write_json(sidecar_beside(run.image), run.sidecar | merge)
    alike = (
        item for item in runs[0].sidecar.items() if all(item in r.sidecar.items() for r in runs)
    )
    write_json(files["json"], dict(alike) | merge)


def stage_transforms(root: Path, outputs: Outputs, fit: ScanFit, destination: Destination) -> None:
    """The transforms, and the sidecars of the reference and the mask."""
    files = outputs.files
    # fMRIPrep would apply an overruled field as it stands. With no transform, it stops instead.
    if "to_fmap" in files and destination.coefficients and fit.coregistration.sign == 1:
        knots = open_image(destination.coefficients)
        centre = knots.affine[:3, :3] @ (np.array(knots.shape) - 1) / 2 + knots.affine[:3, 3]
        pose = never_parallel(fit.head_to_boldref(), knots.affine, fit.scan.series.affine, centre)
        itk.write_affine(root / files["to_fmap"], pose)
    if "mask" not in files:
        return
    about = {
        "Sources": [uri(files["image"])],
        "SpatialReference": outputs.metadata["SpatialReference"],
    }
    if "reference" in files:
        write_json(root / sidecar_beside(files["reference"]), about | {"SkullStripped": False})
    write_json(root / sidecar_beside(files["mask"]), about | {"Type": "Brain"})
    if "dwiref" in files:
        copy_file(root / files["reference"], root / files["dwiref"])
    if fit.anatomy and "to_t1w" in files:
        images = fit.anatomy.anatomy.file.image, fit.scan.series.image
        itk.write_affine(root / files["to_t1w"], itk.between(*images, fit.anatomy.t1w_to_native))
        sources = [uri(files["reference"]), destination.t1w]
        write_json(root / sidecar_beside(files["to_t1w"]), {"Sources": sources})
