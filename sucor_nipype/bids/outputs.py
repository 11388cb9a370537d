"""The names of a subject's derivatives, from the output folder, and their provenance."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..errors import SucorError
from ..io.layout import FIELD_SIDECAR, IN_T1W
from ..io.nifti import stem
from ..options import NATIVE, T1W, Options
from ..pipeline.write import TABLES, files_for
from .index import BidsFile
from .labels import first_files
from .merging import belonging_together
from .plan import EstimatePlan, RunPlan, SubjectPlan, shared_name
from .settings import SETTINGS_KEY

REFERENCE_SUFFIXES = {"func": "boldref", "dwi": "dwiref", "perf": "aslref"}
# Of scans whose names differ only in the suffix, the first gives the reference and the mask.
SERIES_ORDER = ("bold", "cbv", "dwi", "asl", "sbref", "m0scan")
ON_GRID = ("image", "json", "bval", "bvec", "context", "reference", "mask")
SHARED_FILES = ("reference", "mask", "to_t1w", "confounds")


@dataclass(frozen=True)
class Outputs:
    """The files that a field or a scan may have, by their kinds, and more keys for its sidecar."""

    files: dict[str, Path]
    metadata: dict[str, Any]


@dataclass(frozen=True)
class Merge:
    """A merged DWI in each space, and the places of its runs among the scans of their batch."""

    outputs: dict[str, Outputs]
    members: list[int]


def uri(path: Path) -> str:
    return f"bids::{path.as_posix()}"


def raw_uri(file: BidsFile) -> str:
    return f"bids:raw:{file.relative}"


def field_outputs(estimate: EstimatePlan, plan: SubjectPlan) -> Outputs:
    first = estimate.sources[0]
    folders = Path(first.relative).parts[:-2]
    base = Path(*folders, "fmap", "_".join([*folders, f"fmapid-{estimate.label}"]))
    endings = {
        "fieldmap": "preproc_fieldmap",
        "coeff": "coeff_fieldmap",
        "corrected": "epi_fieldmap" if first.suffix == "epi" else "magnitude_fieldmap",
        "mask": "brain_mask",
        "support": "support_fieldmap",
        "misplaced": "misplaced_fieldmap",
    }
    files = {kind: Path(f"{base}_desc-{ending}.nii.gz") for kind, ending in endings.items()}
    identifier = estimate.identifier or re.sub(r"^auto(?=\d+$)", "auto_", estimate.label)
    metadata = {
        "B0FieldIdentifier": identifier,
        "Sources": [*map(raw_uri, estimate.inputs)],
        "SpatialReference": raw_uri(first),
        "AnatomicalReference": files["corrected"].name,
        "AssociatedCoefficients": [files["coeff"].name],
        "IntendedFor": sorted(map(raw_uri, plan.targets_of(estimate))),
        "SkullStripped": False,
        SETTINGS_KEY: plan.settings,
    }
    return Outputs(files | {"json": Path(f"{base}{FIELD_SIDECAR}")}, metadata)


def corrected_name(file: BidsFile) -> Path:
    return Path(f"{shared_name([file])}_desc-preproc_{file.suffix}.nii.gz")


def shared_files(base: str, datatype: str) -> dict[str, Path]:
    """The files that a run has once, whichever suffixes its scans have."""
    endings = (
        f"desc-preproc_{REFERENCE_SUFFIXES[datatype]}.nii.gz",
        "desc-brain_mask.nii.gz",
        "from-preproc_to-T1w_mode-image_xfm.txt",
        "desc-confounds_timeseries.tsv",
    )
    return {kind: Path(f"{base}_{end}") for kind, end in zip(SHARED_FILES, endings, strict=True)}


def scan_outputs(file: BidsFile, run: RunPlan, plan: SubjectPlan) -> dict[str, Outputs]:
    """In each space, wanted or not. What is not written is removed."""
    base, estimate = shared_name([file]), plan.estimate_for(run)
    files = files_for(corrected_name(file))
    del files["confounds"]
    namesakes = (other for other in run.files if other.key_without() == file.key_without())
    if file is min(namesakes, key=lambda other: SERIES_ORDER.index(other.suffix)):
        files |= shared_files(base, file.datatype)
    metadata: dict[str, Any] = {"SkullStripped": False, "Sources": [raw_uri(file)]}
    metadata |= {"SpatialReference": raw_uri(file), SETTINGS_KEY: plan.settings}
    if estimate:
        metadata["Sources"].append(uri(field_outputs(estimate, plan).files["fieldmap"]))
    if estimate and estimate.for_fmriprep and file in first_files(run.files):
        # fMRIPrep asks for the transform by every entity of a run, its echo and part included.
        files["to_fmap"] = Path(f"{base}_from-boldref_to-{estimate.label}_mode-image_xfm.txt")
    if file.suffix == "m0scan" and file.links["IntendedFor"]:
        metadata["IntendedFor"] = [derived_intent(e, file, plan) for e in file.links["IntendedFor"]]
    return in_each_space(Outputs(files, metadata), plan)


def anatomy_outputs(t1w: BidsFile, plan: SubjectPlan) -> Outputs:
    base = shared_name([t1w])
    endings = {
        "image": "preproc_T1w.nii.gz",
        "json": "preproc_T1w.json",
        "mask": "brain_mask.nii.gz",
    }
    metadata = {"SkullStripped": False, "Sources": [raw_uri(t1w)], SETTINGS_KEY: plan.settings}
    files = {kind: Path(f"{base}_desc-{ending}") for kind, ending in endings.items()}
    return Outputs(files, metadata | {"SpatialReference": raw_uri(t1w)})


def in_t1w(name: object) -> str:
    """A derivative's path or URI in the T1w's space. Other names stay as they are."""
    return re.sub(r"((?:_chunk-\w+)?(?:_desc-[^/]*))$", rf"{IN_T1W}\1", str(name), count=1)


def in_each_space(native: Outputs, plan: SubjectPlan) -> dict[str, Outputs]:
    """The tables of motion and of confounds hold for both, and are listed with both."""
    files = {
        kind: Path(in_t1w(path)) if kind in ON_GRID else path
        for kind, path in native.files.items()
        if kind != "to_t1w"
    }
    if "reference" in files and files["reference"].name.endswith("_dwiref.nii.gz"):
        files["dwiref"] = Path(str(files["reference"]).replace("_desc-preproc", ""))  # QSIRecon's
    metadata = native.metadata.copy()
    for key in metadata.keys() & {"Sources", "IntendedFor"}:
        metadata[key] = [name if "_fmapid-" in name else in_t1w(name) for name in metadata[key]]
    if plan.space:
        metadata["SpatialReference"] = uri(anatomy_outputs(plan.space, plan).files["image"])
    return {NATIVE: native, T1W: Outputs(files, metadata)}


def derived_intent(entry: str, m0: BidsFile, plan: SubjectPlan) -> str:
    """What an M0 is for: the corrected series if there is one, and otherwise the raw one."""
    for target in plan.targets:
        if stem(Path(entry)) == stem(target.path):
            return uri(corrected_name(target))
    subject = m0.relative.partition("/")[0]
    return f"bids:raw:{subject}/{entry.removeprefix('bids::').removeprefix(f'{subject}/')}"


def mergeable(batch: Sequence[RunPlan]) -> list[list[BidsFile]]:
    groups = belonging_together(file for run in batch for file in run.files)
    return [group for group in groups if group[1:]]


def merge_outputs(batch: Sequence[RunPlan], plan: SubjectPlan, options: Options) -> list[Merge]:
    """Each is named by what its runs' names share or by the first run's, where any other run would
    inherit from a sidecar of that name."""
    files = [file for run in batch for file in run.files]
    merges = []
    for group in mergeable(batch) if options.merge_dwi else ():
        name = shared_name(group)
        others = plan.dwi_names - {shared_name([file]) for file in group}
        if name in plan.dwi_names or any({*name.split("_")} <= {*o.split("_")} for o in others):
            paths = files_for(Path(f"{shared_name(group[:1])}_desc-merged_dwi.nii.gz"))
            paths["mask"] = Path(f"{shared_name(group[:1])}_desc-merged_mask.nii.gz")
        else:
            paths = files_for(Path(f"{name}_desc-preproc_dwi.nii.gz"))
            # An sbref of that name keeps its own reference and mask.
            if all(shared_name([file]) != name for file in plan.targets):
                paths |= shared_files(name, "dwi")
        sources = [uri(corrected_name(file)) for file in group]
        kept = {kind: path for kind, path in paths.items() if kind not in TABLES}
        outputs = Outputs(kept, {"Sources": sources, "SpatialReference": sources[0]})
        merges.append(Merge(in_each_space(outputs, plan), [*map(files.index, group)]))
    return merges


def all_outputs(plan: SubjectPlan, options: Options) -> list[Outputs]:
    merges = (merge_outputs(batch, plan, options) for batch in plan.batches(options))
    scans = (scan_outputs(file, run, plan) for run in plan.runs for file in run.files)
    return [
        *(field_outputs(estimate, plan) for estimate in plan.estimates),
        *([anatomy_outputs(plan.space, plan)] if plan.space else []),
        *(outputs for by_space in scans for outputs in by_space.values()),
        *(outputs for batch in merges for merge in batch for outputs in merge.outputs.values()),
    ]


def refuse_other_t1w(output_dir: Path, plan: SubjectPlan) -> None:
    """A subject's runs share one space, even if a new session or a filter offers another T1w."""
    if plan.space is None:
        return
    t1w = anatomy_outputs(plan.space, plan).files["image"]
    for found in (output_dir / f"sub-{plan.subject}").glob("**/anat/*_desc-preproc_T1w.nii.gz"):
        if found != output_dir / t1w:
            cause = f"is the T1w of the earlier results, and this job would take {t1w.name}"
            remedy = "Choose that one by --bids-filter-file, or give --overwrite for all sessions"
            raise SucorError(found, cause, remedy)
