"""The output folder: the names of its files, and the sidecars that say where they came from."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from .._version import __version__
from ..errors import SucorError
from ..io.atomic import write_json, write_text
from ..io.content import context_files
from ..io.kinds import Kind
from ..io.layout import FIELD_SIDECAR
from ..io.motion import motion_path
from ..io.nifti import stem
from ..io.sidecars import LINK_KEYS
from ..io.text import read_json
from .index import BidsFile
from .labels import first_files
from .plan import EstimatePlan, shared_name

GENERATOR = "SuCor"
RUN_KINDS = {"func": "bold", "dwi": "dwi", "perf": "asl"}
# Of scans whose names differ only in the suffix, the first gives the reference and the mask.
SERIES_ORDER = ("bold", "cbv", "dwi", "asl", "sbref", "m0scan")
# BIDS does not yet define fmapid, references, transforms, time series, or tables with a desc.
IGNORED = (
    "*_fmapid-*",
    "*_xfm.txt",
    "*_xfm.json",
    "*_boldref.*",
    "*_dwiref.*",
    "*_aslref.*",
    "*_timeseries.*",
    "*.bval",
    "*.bvec",
    "*_aslcontext.tsv",
    "*.html",
    "figures",
    "group_sucor*",
    "logs",
)


def check_destination(bids_dir: Path, folder: Path) -> None:
    """Refuse a folder in which outputs would mix with raw data or with another tool's."""
    root, target = bids_dir.resolve(), folder.resolve()
    remedy = f"Choose a folder of its own, such as {bids_dir / 'derivatives' / 'sucor'}"
    if target == root or (
        target.is_relative_to(root) and target.relative_to(root).parts[0].startswith("sub-")
    ):
        raise SucorError(folder, "is part of the raw dataset", remedy)
    if (description := folder / "dataset_description.json").exists():
        generators = read_json(description).get("GeneratedBy")
        if not (
            isinstance(generators, list)
            and any(isinstance(g, dict) and g.get("Name") == GENERATOR for g in generators)
        ):
            raise SucorError(folder, "holds a dataset that SuCor did not write", remedy)


def describe_dataset(bids_dir: Path, output_dir: Path) -> None:
    description = {
        "Name": "Susceptibility distortion correction by SuCor",
        "BIDSVersion": "1.10.0",
        "DatasetType": "derivative",
        "GeneratedBy": [{"Name": GENERATOR, "Version": __version__}],
        "DatasetLinks": {"raw": bids_dir.as_uri()},
        "SourceDatasets": [{"URL": bids_dir.as_uri()}],
        "HowToAcknowledge": "Use the methods text at the end of each subject's page.",
    }
    write_json(output_dir / "dataset_description.json", description)
    ignore = output_dir / ".bidsignore"
    present = ignore.read_text(encoding="utf-8").splitlines() if ignore.exists() else []
    write_text(ignore, "".join(f"{line}\n" for line in dict.fromkeys([*present, *IGNORED])))


@dataclass(frozen=True)
class RunOutputs:
    """The files that a run has once, whichever suffixes its scans have. ``t1w`` is a BIDS URI."""

    base: Path
    kind: str
    t1w: str | None

    @property
    def reference(self) -> Path:
        return Path(f"{self.base}_desc-preproc_{self.kind}ref.nii.gz")

    @property
    def mask(self) -> Path:
        return Path(f"{self.base}_desc-brain_mask.nii.gz")

    @property
    def to_t1w(self) -> Path:
        return Path(f"{self.base}_from-preproc_to-T1w_mode-image_xfm.txt")

    @property
    def confounds(self) -> Path:
        return Path(f"{self.base}_desc-confounds_timeseries.tsv")

    def paths(self) -> list[Path]:
        files = self.reference, self.mask, self.to_t1w, self.confounds
        return [*files, *map(sidecar_beside, files)]


def sidecar_beside(path: Path) -> Path:
    return path.with_name(f"{path.name.partition('.')[0]}.json")


@dataclass(frozen=True)
class TargetOutputs:
    """``tables`` takes any aslcontext file to be written to its original.

    ``leader`` is the number of the target that fMRIPrep takes as the run's reference.
    """

    image: Path
    sidecar: Path
    metadata: dict[str, Any]
    tables: dict[Path, Path]
    transform: Path | None
    is_map: bool
    leader: int
    run: RunOutputs | None

    def paths(self) -> list[Path]:
        tables = self.sidecar.with_suffix(".bval"), self.sidecar.with_suffix(".bvec")
        paths = [self.image, self.sidecar, *tables, *self.tables, motion_path(self.image)]
        return [*paths, *filter(None, [self.transform])] + (self.run.paths() if self.run else [])


@dataclass(frozen=True)
class EstimateOutputs:
    """Where one estimate's files go, and the provenance in its sidecar."""

    images: dict[str, Path]
    sidecar: Path
    metadata: dict[str, Any]
    targets: list[TargetOutputs]
    merges: list[TargetOutputs]

    def paths(self) -> list[Path]:
        of_targets = (path for target in self.targets + self.merges for path in target.paths())
        return [*self.images.values(), self.sidecar, *of_targets]


def estimate_outputs(estimate: EstimatePlan, output_dir: Path) -> EstimateOutputs:
    first = estimate.sources[0]
    folders = Path(first.relative).parts[:-2]
    base = output_dir.joinpath(*folders, "fmap", "_".join([*folders, f"fmapid-{estimate.label}"]))
    endings = {
        "fieldmap": "preproc_fieldmap",
        "coeff": "coeff_fieldmap",
        "corrected": "epi_fieldmap" if first.suffix == "epi" else "magnitude_fieldmap",
        "mask": "brain_mask",
        "support": "support_fieldmap",
        "misplaced": "misplaced_fieldmap",
    }
    images = {kind: Path(f"{base}_desc-{ending}.nii.gz") for kind, ending in endings.items()}
    identifier = estimate.identifier or re.sub(r"^auto(?=\d+$)", "auto_", estimate.label)
    sources = [*estimate.sources, *filter(None, [estimate.anatomy])]
    metadata = {
        "B0FieldIdentifier": identifier,
        "Sources": [f"bids:raw:{source.relative}" for source in sources],
        "SpatialReference": f"bids:raw:{first.relative}",
        "AnatomicalReference": images["corrected"].name,
        "AssociatedCoefficients": [images["coeff"].name],
        "IntendedFor": sorted(f"bids:raw:{target.relative}" for target in estimate.targets),
        "SkullStripped": False,
    }
    field_uri = f"bids::{images['fieldmap'].relative_to(output_dir).as_posix()}"
    targets = [
        target_outputs(target, estimate, field_uri, output_dir) for target in estimate.targets
    ]
    merges = [
        merged_outputs(
            group, [targets[estimate.targets.index(file)] for file in group], estimate, output_dir
        )
        for group in estimate.merges
    ]
    return EstimateOutputs(images, Path(f"{base}{FIELD_SIDECAR}"), metadata, targets, merges)


def merged_outputs(
    files: Sequence[BidsFile],
    runs: Sequence[TargetOutputs],
    estimate: EstimatePlan,
    output_dir: Path,
) -> TargetOutputs:
    """Named by what its runs' names share or, where that is taken, by the first run's too."""
    name, first = shared_name(files), runs[0]
    is_taken = name in estimate.other_names
    base = output_dir / (shared_name(files[:1]) if is_taken else name)
    sidecar = Path(f"{base}_desc-{'merged' if is_taken else 'preproc'}_dwi.json")
    metadata = {
        k: v for k, v in first.metadata.items() if all(r.metadata.get(k) == v for r in runs)
    }
    metadata["Sources"] = [f"bids::{run.image.relative_to(output_dir).as_posix()}" for run in runs]
    metadata["SpatialReference"] = metadata["Sources"][0]
    run = replace(first.run, base=base) if first.run and not is_taken else None
    leader = estimate.targets.index(files[0])
    return TargetOutputs(
        sidecar.with_suffix(".nii.gz"), sidecar, metadata, {}, None, False, leader, run
    )


def corrected_name(target: BidsFile, suffix: str) -> str:
    """From the output folder, without an extension."""
    name = stem(target.path).rpartition("_")[0]
    return f"{os.path.dirname(target.relative)}/{name}_desc-preproc_{suffix}"


def target_outputs(
    target: BidsFile, estimate: EstimatePlan, field_uri: str, output_dir: Path
) -> TargetOutputs:
    sidecar = output_dir / f"{corrected_name(target, target.suffix)}.json"
    # The links are dropped, so that no later tool corrects the scan a second time.
    metadata = {key: value for key, value in target.metadata.items() if key not in LINK_KEYS}
    metadata |= {"SkullStripped": False, "Sources": [f"bids:raw:{target.relative}", field_uri]}
    metadata["SpatialReference"] = f"bids:raw:{target.relative}"
    if target.suffix == "m0scan" and target.links["IntendedFor"]:
        metadata["IntendedFor"] = [
            derived_intent(entry, target, estimate) for entry in target.links["IntendedFor"]
        ]
    found = {}
    if target.suffix == "asl":
        context = output_dir / f"{corrected_name(target, 'aslcontext')}.tsv"
        found[context] = context_files(target.path)
    # fMRIPrep asks for the transform by every entity of a run, its echoes and its part included.
    run = stem(target.path).rpartition("_")[0]
    transform = sidecar.with_name(f"{run}_from-boldref_to-{estimate.label}_mode-image_xfm.txt")
    namesakes = [file for file in estimate.targets if file.key_without() == target.key_without()]
    speaks = target is min(namesakes, key=lambda file: SERIES_ORDER.index(file.suffix))
    t1w = f"bids:raw:{estimate.t1w.relative}" if estimate.t1w else None
    for_fmriprep = target in first_files(estimate.targets) and not estimate.anatomy
    return TargetOutputs(
        image=sidecar.with_suffix(".nii.gz"),
        sidecar=sidecar,
        metadata=metadata,
        tables={copy: originals[-1] for copy, originals in found.items() if originals},
        transform=transform if for_fmriprep else None,
        is_map=target.kind is Kind.MAP,
        leader=estimate.targets.index(estimate.leader_of(target)),
        run=RunOutputs(sidecar.with_name(run), RUN_KINDS[target.datatype], t1w) if speaks else None,
    )


def derived_intent(entry: str, m0: BidsFile, estimate: EstimatePlan) -> str:
    """What an M0 is for: the corrected series if there is one, and otherwise the raw one."""
    for target in estimate.targets:
        if stem(Path(entry)) == stem(target.path):
            return f"bids::{corrected_name(target, target.suffix)}.nii.gz"
    subject = m0.relative.partition("/")[0]
    return f"bids:raw:{subject}/{entry.removeprefix('bids::').removeprefix(f'{subject}/')}"
