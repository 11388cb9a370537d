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
from ..bids.staging import Destination, stage_anatomy, stage_batch, stage_field
from ..bids.stale import remove_stale_results
from ..core.space.image import Image
from ..core.space.types import Array
from ..fieldmaps.fieldmap import load_fieldmap
from ..io import itk
from ..io.atomic import write_json
from ..io.nifti import open_image
from ..io.record import Record, TargetRecord, read_record, to_json
from ..io.scans import load_scan
from ..options import APPLYING, options_from
from ..pipeline.anatomy import Anatomy, AnatomyLink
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
    """A field's label, and the path of its T1w if that can judge it."""

    label: str
    checked_by: Path | None


@dataclass(frozen=True)
class RunJob:
    """For each scan of a run: its file, its metadata and its outputs in each wanted space. Then its
    field, and the path and the URI of its T1w."""

    scans: list[tuple[Path, dict[str, Any], dict[str, Outputs]]]
    field: FieldLink | None
    t1w: Path | None
    t1w_uri: str | None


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

    def to_t1w(
        self, link: FieldLink, record: Record | None
    ) -> tuple[Array | None, Agreement | None]:
        """The map from a field's head to the T1w; and their agreement, if the T1w can judge it."""
        if not (found := self.outputs_of(f"t1w_{link.label}")):
            return None, None
        motion = itk.read_affine(found["transform"])
        if not (link.checked_by and record):
            return motion, None
        t1w = anatomy_at(link.checked_by).coregistrar(record.measures.object_size_mm or 1.0)
        return motion, Agreement(t1w, motion, found["mi_before"], found["mi_after"])


def anatomy_at(path: Path) -> Anatomy:
    return kept_anatomy(path, path.stat().st_mtime_ns)


@lru_cache(maxsize=1)
def kept_anatomy(path: Path, _version: int) -> Anatomy:
    """A subject's runs come in turn, and share the work of preparing their T1w."""
    return Anatomy(open_image(path))


class StageAnatomy(Gathering):
    """Write the T1w and its mask. Its job is the raw file and the `Outputs`."""

    def work(self, folder: Path) -> dict[str, Any]:
        path, outputs = self.inputs.job
        stage_anatomy(folder / STAGED, outputs, anatomy_at(path))
        return {"staged": seal(folder / STAGED)}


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
            fieldmap, motion, agreement, destination = (
                None,
                None,
                None,
                Destination({}, job.t1w_uri),
            )
            found = self.outputs_of(f"sucor_{job.field.label}") if job.field else {}
            if "why_none" in found:
                destination = replace(destination, why_none=found["why_none"])
            elif job.field:
                fieldmap = load_fieldmap(str(found["fieldmap"]), scans[0].series)
                motion, agreement = self.to_t1w(job.field, fieldmap.record)
                destination = replace(
                    destination, label=job.field.label, coefficients=found["coeff"]
                )
            anatomy = AnatomyLink(anatomy_at(job.t1w), motion) if job.t1w else None
            runs.append(Run(scans, fieldmap, t1w=agreement, anatomy=anatomy))
            destinations += [replace(destination, outputs=outputs) for *_, outputs in job.scans]
        fits = zip(fit(runs, options, folder), destinations, strict=True)
        (folder / STAGED).mkdir(exist_ok=True)
        records = stage_batch(folder / STAGED, [*fits], merges)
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
        agreement = self.to_t1w(job.link, record)[1]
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
    `Written`."""

    _always_run = True

    def work(self, folder: Path) -> dict[str, Any]:
        remove_stale_results(*self.inputs.job)
        return {}
