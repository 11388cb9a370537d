"""The last two nodes of each estimate in the BIDS-App. They are not public.

They take every output of the nodes before them, as inputs named like ``scan0__out_file``.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from nipype.interfaces.base import DynamicTraitedSpec, File, TraitedSpec, traits
from nipype.interfaces.io import add_traits

from ..bids.datasink import publish
from ..core.registration.anatomical import Coregistrar
from ..core.space.image import Image
from ..io import itk
from ..io.atomic import write_json, write_text
from ..io.motion import read_motion
from ..io.nifti import open_image
from ..io.record import Record, TargetRecord, read_record, to_json
from ..pipeline.estimate_folder import IMAGES
from ..qc import Assessment
from ..qc.t1w import Agreement
from ..reports.review import Target, review
from .base import SucorInterface, given, log_warnings, spec_with

PUBLISHED_FILE = "sucor_published.json"


class GatheringInputSpec(DynamicTraitedSpec, spec_with(())):  # type: ignore[misc]
    scans = traits.Int(0, usedefault=True, desc="how many were corrected")


class Gathering(SucorInterface):
    """An interface whose inputs are the outputs of other nodes."""

    def accept(self, node: str, outputs: Sequence[str]) -> list[tuple[str, str]]:
        """Add an input for each output of a node, and give the connections to make."""
        names = [f"{node}__{output}" for output in outputs]
        add_traits(self.inputs, names)
        return list(zip(outputs, names, strict=True))

    def outputs_of(self, node: str) -> dict[str, Any]:
        """By their names without ``out_``, and with files as paths."""
        prefix = f"{node}__"
        return {
            name.removeprefix(prefix).removeprefix("out_"): Path(v) if isinstance(v, str) else v
            for name, v in self.inputs.trait_get().items()
            if name.startswith(prefix) and given(v) is not None
        }

    def corrected_scans(self) -> list[dict[str, Any]]:
        return [self.outputs_of(f"scan{number}") for number in range(self.inputs.scans)]


class QualityControlInputSpec(GatheringInputSpec):
    t1w = File(exists=True)
    merges = traits.Int(0, usedefault=True, desc="how many series were to be merged")
    warnings = traits.List(traits.Str, usedefault=True, desc="more for the record")


class QualityControlOutputSpec(TraitedSpec):  # type: ignore[misc]
    out_sidecar = File()
    out_figures = traits.List(File)


class QualityControl(Gathering):
    """Complete the measures, raise the flags and draw the figures."""

    input_spec = QualityControlInputSpec
    output_spec = QualityControlOutputSpec

    def work(self, folder: Path) -> dict[str, Any]:
        field, estimate = read_estimate(self.outputs_of("estimate"))
        record, agreement = estimate.record, None
        if given(self.inputs.t1w) and not record.anatomy:
            if found := self.outputs_of("t1w"):
                t1w = open_image(Path(self.inputs.t1w)).opening()
                anatomy = Coregistrar(t1w, record.measures.object_size_mm or 1.0)
                to_t1w = itk.read_affine(found["transform"])
                agreement = Agreement(anatomy, to_t1w, found["mi_before"], found["mi_after"])
            record = replace(record, t1w_registered=agreement is not None)
        merges = (self.outputs_of(f"merge{number}") for number in range(self.inputs.merges))
        later = [warning for merge in merges for warning in merge.get("warnings", ())]
        record = replace(record, warnings=[*self.inputs.warnings, *record.warnings, *later])
        targets = [*map(read_target, self.corrected_scans())]
        result = review(field, replace(estimate, record=record), targets, agreement)
        log_warnings(f"check: {f.reason}" for f in result.record.flags if f not in record.flags)
        return {
            "out_sidecar": write_json(folder / "sucor.json", to_json(result.record)),
            "out_figures": [
                write_text(folder / f"{kind}.svg", svg) for kind, svg in result.figures.items()
            ],
        }


def read_estimate(files: Mapping[str, Path]) -> tuple[Image, Assessment]:
    field, corrected, mask, support, misplaced = (open_image(files[n]).single() for n in IMAGES)
    pair, record = list(open_image(files["pair"]).volumes()), read_record(files["sidecar"], Record)
    return field, Assessment(
        corrected.data, mask.data > 0, support.data, misplaced.data, pair[:2], pair[2:], record
    )


def read_target(files: Mapping[str, Path]) -> Target:
    preview = open_image(files["preview"])
    before, after = (Image(data, preview.affine) for data in preview.volumes())
    return Target(
        before,
        after,
        itk.read_affine(files["transform"]),
        read_record(files["sidecar"], TargetRecord),
        read_motion(files["motion"]) if "motion" in files else None,
    )


class PublishInputSpec(GatheringInputSpec):
    outputs = traits.Any(mandatory=True, nohash=True, desc="an EstimateOutputs")
    options = traits.Any(mandatory=True, nohash=True)
    tables = traits.List(File(exists=True), usedefault=True, desc="the raw ones that it copies")


class PublishOutputSpec(TraitedSpec):  # type: ignore[misc]
    fieldmap = File()
    sidecar = File()
    corrected = traits.List(File)


class Publish(Gathering):
    """Copy an estimate's results into the output folder, under their BIDS names."""

    input_spec = PublishInputSpec
    output_spec = PublishOutputSpec
    _always_run = True

    def work(self, folder: Path) -> dict[str, Any]:
        outputs, checked = self.inputs.outputs, self.outputs_of("qc")
        publish(
            outputs,
            self.outputs_of("estimate"),
            self.corrected_scans(),
            [self.outputs_of(f"merge{number}") for number in range(len(outputs.merges))],
            self.outputs_of("t1w").get("transform"),
            {Path(figure).stem: Path(figure) for figure in checked["figures"]},
            read_record(checked["sidecar"], Record),
            self.inputs.options,
        )
        write_json(folder / PUBLISHED_FILE, str(outputs.sidecar))
        return {
            "fieldmap": outputs.images["fieldmap"],
            "sidecar": outputs.sidecar,
            "corrected": [t.image for t in outputs.targets + outputs.merges if t.image.exists()],
        }
