"""The nodes that correct a subject's runs and write its derivatives. They are not public."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

from nipype.interfaces.base import (
    Directory,
    DynamicTraitedSpec,
    File,
    InputMultiObject,
    TraitedSpec,
    traits,
)
from nipype.interfaces.io import add_traits

from ..bids.datasink import seal, sink
from ..bids.index import natural
from ..bids.outputs import Merge, Outputs
from ..bids.staging import FieldContext, stage_batch, stage_field
from ..bids.stale import remove_stale_results
from ..core.registration.anatomical import Coregistrar
from ..core.space.image import Image
from ..fieldmaps.fieldmap import load_fieldmap
from ..io import itk
from ..io.atomic import write_json
from ..io.nifti import open_image
from ..io.record import Record, TargetRecord, read_record, to_json
from ..io.scans import load_scan
from ..options import APPLYING, options_from
from ..pipeline.estimate_folder import IMAGES
from ..pipeline.fit import fit
from ..pipeline.runs import Run
from ..qc import Assessment
from ..qc.flags import with_targets
from ..qc.t1w import Agreement
from ..reports.review import FieldReview, review_field
from .applying import REMEDIES
from .base import SucorInterface, given, log_warnings, spec_with

STAGED = "derivatives"


@dataclass(frozen=True)
class FieldLink:
    """A field's label, the URI of its T1w, and that image's path if it can judge the field."""

    label: str
    t1w: str | None
    checked_by: Path | None


@dataclass(frozen=True)
class RunJob:
    """For each scan of a run: its file, its metadata and its outputs."""

    scans: list[tuple[Path, dict[str, Any], Outputs]]
    field: FieldLink | None


class GatheringInputSpec(DynamicTraitedSpec, spec_with(())):  # type: ignore[misc]
    in_files = InputMultiObject(File(exists=True), desc="whose change makes the node run again")
    job = traits.Any(nohash=True, desc="what to do")
    job_text = traits.Str(desc="the same, in a form that Nipype can hash")


class StagedOutputSpec(TraitedSpec):  # type: ignore[misc]
    staged = Directory(desc="the derivatives, laid out as in the output folder")
    records = traits.List(File, desc="of the corrected scans")


class Gathering(SucorInterface):
    """An interface that takes other nodes' outputs, as inputs named like ``sucor_a__out_mask``."""

    input_spec = GatheringInputSpec
    output_spec = StagedOutputSpec

    def __init__(self, job: Any, **inputs: Any) -> None:
        super().__init__(job=job, job_text=ascii(job), **inputs)

    def accept(self, node: str, outputs: Sequence[str]) -> list[tuple[str, str]]:
        """Add an input for each output of a node, and give the connections to make."""
        names = [f"{node}__{output}" for output in outputs]
        add_traits(self.inputs, names)
        return list(zip(outputs, names, strict=True))

    def outputs_of(self, node: str) -> dict[str, Any]:
        """By their names without ``out_``, and with files as paths."""
        prefix = f"{node}__"
        return {
            name.removeprefix(prefix).removeprefix("out_"): Path(v)
            if name.startswith(f"{prefix}out_") and isinstance(v, str)
            else v
            for name, v in self.inputs.trait_get().items()
            if name.startswith(prefix) and given(v) is not None
        }

    def context_of(self, link: FieldLink, record: Record | None) -> FieldContext:
        coefficients = self.outputs_of(f"sucor_{link.label}")["coeff"]
        if not (found := self.outputs_of(f"t1w_{link.label}")):
            return FieldContext(link.label, coefficients)
        to_t1w, agreement = itk.read_affine(found["transform"]), None
        if link.checked_by and record:
            version = link.checked_by.stat().st_mtime_ns
            t1w = prepared_t1w(link.checked_by, version, record.measures.object_size_mm or 1.0)
            agreement = Agreement(t1w, to_t1w, found["mi_before"], found["mi_after"])
        return FieldContext(link.label, coefficients, link.t1w, to_t1w, agreement)


@lru_cache(maxsize=1)
def prepared_t1w(path: Path, _version: int, size: float) -> Coregistrar:
    """The runs of one field come in turn, and share the work of preparing their T1w."""
    return Coregistrar(open_image(path).opening(), size)


class CorrectRunsInputSpec(GatheringInputSpec, spec_with(APPLYING)):  # type: ignore[misc]
    pass


class CorrectRuns(Gathering):
    """Take a batch of runs through the path. Its job is their `RunJob`s and their `Merge`s."""

    input_spec = CorrectRunsInputSpec

    def work(self, folder: Path) -> dict[str, Any]:
        jobs: list[RunJob] = self.inputs.job[0]
        merges: list[Merge] = self.inputs.job[1]
        options, runs, destinations = options_from(self.inputs, APPLYING), [], []
        for job in jobs:
            scans = [load_scan(p, options, metadata=m, remedies=REMEDIES) for p, m, _ in job.scans]
            fieldmap, context = None, FieldContext()
            found = self.outputs_of(f"sucor_{job.field.label}") if job.field else {}
            if "why_none" in found:
                context = FieldContext(why_none=found["why_none"])
            elif job.field:
                fieldmap = load_fieldmap(str(found["fieldmap"]), scans[0].series)
                context = self.context_of(job.field, fieldmap.record)
            runs.append(Run(scans, fieldmap, t1w=context.agreement))
            destinations += [(outputs, context) for *_, outputs in job.scans]
        fits = zip(fit(runs, options, folder), destinations, strict=True)
        records = stage_batch(folder / STAGED, [(each, *where) for each, where in fits], merges)
        log_warnings(message for record in records for message in record.messages)
        paths = [write_json(folder / f"{n}.json", to_json(r)) for n, r in enumerate(records)]
        return {"staged": seal(folder / STAGED), "records": paths}


@dataclass(frozen=True)
class FieldJob:
    """``batches`` names the nodes that correct its runs, and ``warnings`` are the plan's."""

    link: FieldLink
    outputs: Outputs
    batches: list[str]
    warnings: list[str]


class ReviewField(Gathering):
    """Complete a field's record with the T1w's measures and its runs', and draw its figures."""

    def work(self, folder: Path) -> dict[str, Any]:
        job: FieldJob = self.inputs.job
        files = self.outputs_of(f"sucor_{job.link.label}")
        (folder / STAGED).mkdir(exist_ok=True)
        if "why_none" in files:
            return {"staged": folder / STAGED}
        field, estimate = read_estimate(files)
        record = estimate.record.replace(warnings=[*job.warnings, *estimate.record.warnings])
        agreement = self.context_of(job.link, record).agreement
        had_t1w = job.link.checked_by is not None
        review = review_field(field, replace(estimate, record=record), had_t1w, agreement)
        log_warnings(f"check: {f.reason}" for f in review.record.flags if f not in record.flags)
        paths = (path for batch in job.batches for path in self.outputs_of(batch)["records"])
        targets = (read_record(Path(path), TargetRecord) for path in paths)
        mine = sorted(
            (t for t in targets if t.fmapid == job.link.label), key=lambda t: natural(t.name)
        )
        review = FieldReview(with_targets(review.record, mine), review.figures)
        stage_field(folder / STAGED, job.outputs, files, review)
        return {"staged": seal(folder / STAGED)}


def read_estimate(files: Mapping[str, Path]) -> tuple[Image, Assessment]:
    names = *IMAGES, "uncorrected"
    field, corrected, mask, support, misplaced, raw = (open_image(files[n]).single() for n in names)
    pair, record = list(open_image(files["pair"]).volumes()), read_record(files["sidecar"], Record)
    maps = corrected.data, mask.data > 0, support.data, misplaced.data
    return field, Assessment(*maps, pair[:2], pair[2:], raw.data, record)


class DataSinkInputSpec(spec_with(())):  # type: ignore[misc]
    staged = Directory(exists=True, mandatory=True)
    output_dir = traits.Str(mandatory=True)
    outputs = traits.Any(mandatory=True, nohash=True, desc="a list of Outputs")


class DataSinkOutputSpec(TraitedSpec):  # type: ignore[misc]
    images = traits.List(File, desc="the field in Hz, or the corrected scans")
    sidecars = traits.List(File)


class DerivativesSink(SucorInterface):
    """Copy staged derivatives into the output folder."""

    input_spec = DataSinkInputSpec
    output_spec = DataSinkOutputSpec
    _always_run = True

    def work(self, folder: Path) -> dict[str, Any]:
        root, outputs = Path(self.inputs.output_dir), self.inputs.outputs
        sink(Path(self.inputs.staged), root, outputs)
        sidecars = [path for each in outputs if (path := root / each.files["json"]).exists()]
        return {"images": [path.with_suffix(".nii.gz") for path in sidecars], "sidecars": sidecars}


class RemoveStale(Gathering):
    """Runs after a subject's sinks. Its job is the raw folder, the output folder and a
    `Current`."""

    _always_run = True

    def work(self, folder: Path) -> dict[str, Any]:
        remove_stale_results(*self.inputs.job)
        return {}
