"""The last two nodes of each estimate in the BIDS-App. They are not public."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any

from nipype.interfaces.base import File, TraitedSpec, traits

from ..core.space.image import Image
from ..io import itk
from ..io.atomic import write_json, write_text
from ..io.motion import read_motion
from ..io.nifti import open_image
from ..io.record import Record, TargetRecord, read_record, to_json
from ..tasks.estimate_folder import EstimateFolder
from ..tasks.publishing import CorrectedFiles, publish
from ..tasks.reporting import Target, review
from .base import SucorInterface, given, spec_with

PUBLISHED_FILE = "sucor_published.json"


class QualityControlInputSpec(spec_with(())):  # type: ignore[misc]
    sidecar = File(exists=True, mandatory=True, desc="of SuCor, with its other outputs beside it")
    placements = traits.List(File(exists=True), usedefault=True, desc="of ApplySuCor, likewise")
    t1w = File(exists=True)
    warnings = traits.List(traits.Str, usedefault=True, desc="more for the record")


class QualityControlOutputSpec(TraitedSpec):  # type: ignore[misc]
    sidecar = File()
    figures = traits.List(File)


class QualityControl(SucorInterface):
    """Register the T1w, take the measures, raise the flags and draw the figures."""

    input_spec = QualityControlInputSpec
    output_spec = QualityControlOutputSpec

    def work(self, folder: Path) -> dict[str, Any]:
        field, estimate = EstimateFolder(Path(self.inputs.sidecar).parent).load()
        t1w = open_image(Path(self.inputs.t1w)).opening() if given(self.inputs.t1w) else None
        result = review(
            field, estimate, [read_target(Path(name)) for name in self.inputs.placements], t1w
        )
        record = replace(result.record, warnings=[*self.inputs.warnings, *result.record.warnings])
        return {
            "sidecar": write_json(folder / "sucor.json", to_json(record)),
            "figures": [
                write_text(folder / f"{kind}.svg", svg) for kind, svg in result.figures.items()
            ],
        }


def read_target(placement: Path) -> Target:
    preview = open_image(placement.with_name("preview.nii.gz"))
    before, after = (Image(data, preview.affine) for data in preview.volumes())
    return Target(
        before,
        after,
        itk.read_affine(placement.with_suffix(".txt")),
        read_record(placement, TargetRecord),
        next(map(read_motion, placement.parent.glob("*_timeseries.tsv")), None),
    )


class PublishInputSpec(spec_with(())):  # type: ignore[misc]
    outputs = traits.Any(mandatory=True, nohash=True, desc="an EstimateOutputs")
    options = traits.Any(mandatory=True, nohash=True)
    fieldmap = File(exists=True, mandatory=True, desc="of SuCor, with its other outputs beside it")
    sidecar = File(exists=True, mandatory=True)
    figures = traits.List(File(exists=True), usedefault=True)
    corrected = traits.List(File(exists=True), usedefault=True)
    transforms = traits.List(File(exists=True), usedefault=True)


class PublishOutputSpec(TraitedSpec):  # type: ignore[misc]
    sidecar = File()


class Publish(SucorInterface):
    """Copy an estimate's results into the output folder, under their BIDS names."""

    input_spec = PublishInputSpec
    output_spec = PublishOutputSpec
    _always_run = True

    def work(self, folder: Path) -> dict[str, Any]:
        inputs = self.inputs
        publish(
            inputs.outputs,
            EstimateFolder(Path(inputs.fieldmap).parent),
            [
                CorrectedFiles(Path(a), Path(b))
                for a, b in zip(inputs.corrected, inputs.transforms, strict=True)
            ],
            {Path(figure).stem: Path(figure) for figure in inputs.figures},
            read_record(Path(inputs.sidecar), Record),
            inputs.options,
        )
        write_json(folder / PUBLISHED_FILE, str(inputs.outputs.sidecar))
        return {"sidecar": inputs.outputs.sidecar}
