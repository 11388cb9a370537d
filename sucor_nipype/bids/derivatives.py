"""The output folder: the names of its files, and the sidecars that say where they came from."""

from __future__ import annotations

import os
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .._version import __version__
from ..errors import SucorError
from ..io.atomic import write_json, write_text
from ..io.content import context_files
from ..io.kinds import Kind
from ..io.motion import motion_path
from ..io.nifti import stem
from ..io.sidecars import companions
from ..io.text import read_json
from .index import LINK_KEYS, BidsFile
from .labels import first_files
from .plan import EstimatePlan

GENERATOR = "SuCor"
FIELD_SIDECAR = "_desc-preproc_fieldmap.json"
# BIDS does not yet define fmapid, transforms, time series, or a scan's tables with a desc.
IGNORED = (
    "*_fmapid-*",
    "*_xfm.txt",
    "*_timeseries.*",
    "*.bval",
    "*.bvec",
    "*_aslcontext.tsv",
    "*.html",
    "figures",
    "group_sucor.*",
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


def field_sidecars(output_dir: Path, subjects: Iterable[str]) -> list[Path]:
    patterns = [f"{session}fmap/sub-*_fmapid-*{FIELD_SIDECAR}" for session in ("", "ses-*/")]
    return [
        path
        for label in subjects
        for pattern in patterns
        for path in sorted((output_dir / f"sub-{label}").glob(pattern))
    ]


def figure_path(sidecar: Path, kind: str) -> Path:
    """Where the estimate that has this sidecar keeps one of its figures."""
    subject = next(folder for folder in sidecar.parents if folder.name.startswith("sub-"))
    return subject / "figures" / sidecar.name.replace(FIELD_SIDECAR, f"_desc-{kind}_fieldmap.svg")


@dataclass(frozen=True)
class TargetOutputs:
    """``tables`` takes each bval, bvec or aslcontext file to be written to its original.

    ``leader`` is the number of the target that fMRIPrep takes as the run's reference.
    """

    image: Path
    sidecar: Path
    metadata: dict[str, Any]
    tables: dict[Path, Path]
    transform: Path | None
    is_map: bool
    leader: int


@dataclass(frozen=True)
class EstimateOutputs:
    """Where one estimate's files go, and the provenance in its sidecar."""

    images: dict[str, Path]
    sidecar: Path
    metadata: dict[str, Any]
    targets: list[TargetOutputs]

    def paths(self) -> list[Path]:
        paths = [*self.images.values(), self.sidecar]
        for target in self.targets:
            paths += [
                target.image,
                target.sidecar,
                *([target.transform] if target.transform else []),
            ]
            paths += [*target.tables, motion_path(target.image)]
        return paths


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
    identifier = estimate.identifier or estimate.label.replace("auto", "auto_")
    sources = [*estimate.sources, *filter(None, [estimate.anatomy])]
    metadata = {
        "B0FieldIdentifier": identifier,
        "Sources": [f"bids:raw:{source.relative}" for source in sources],
        "AnatomicalReference": images["corrected"].name,
        "AssociatedCoefficients": [images["coeff"].name],
        "IntendedFor": sorted(f"bids:raw:{target.relative}" for target in estimate.targets),
        "SkullStripped": False,
    }
    field_uri = f"bids::{images['fieldmap'].relative_to(output_dir).as_posix()}"
    targets = [
        target_outputs(target, estimate, field_uri, output_dir) for target in estimate.targets
    ]
    return EstimateOutputs(images, Path(f"{base}{FIELD_SIDECAR}"), metadata, targets)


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
    if target.suffix == "m0scan" and target.links["IntendedFor"]:
        metadata["IntendedFor"] = [
            derived_intent(entry, target, estimate) for entry in target.links["IntendedFor"]
        ]
    found = {sidecar.with_suffix(end): companions(target.path, end) for end in (".bval", ".bvec")}
    if target.suffix == "asl":
        context = output_dir / f"{corrected_name(target, 'aslcontext')}.tsv"
        found[context] = context_files(target.path)
    # fMRIPrep asks for the transform by every entity of a run, its echoes and its part included.
    run = stem(target.path).rpartition("_")[0]
    transform = sidecar.with_name(f"{run}_from-boldref_to-{estimate.label}_mode-image_xfm.txt")
    for_fmriprep = target in first_files(estimate.targets) and not estimate.anatomy
    return TargetOutputs(
        image=sidecar.with_suffix(".nii.gz"),
        sidecar=sidecar,
        metadata=metadata,
        tables={copy: originals[-1] for copy, originals in found.items() if originals},
        transform=transform if for_fmriprep else None,
        is_map=target.kind is Kind.MAP,
        leader=estimate.targets.index(estimate.leader_of(target)),
    )


def derived_intent(entry: str, m0: BidsFile, estimate: EstimatePlan) -> str:
    """What an M0 is for: the corrected series if there is one, and otherwise the raw one."""
    for target in estimate.targets:
        if stem(Path(entry)) == stem(target.path):
            return f"bids::{corrected_name(target, target.suffix)}.nii.gz"
    subject = m0.relative.partition("/")[0]
    return f"bids:raw:{subject}/{entry.removeprefix('bids::').removeprefix(f'{subject}/')}"
