"""The node that brings an estimate's QC status into fMRIPrep's outputs. It is not public."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from nipype import logging
from nipype.interfaces.base import File, TraitedSpec, traits

from ..io.atomic import write_json, write_text
from ..io.record import Record, read_record, to_json
from ..io.sidecars import name_parts
from ..qc.flags import with_status
from ..qc.runs import shim_flags
from ..reports.estimators import summary_of
from ..reports.methods import REFERENCES
from ..reports.templating import render
from .base import SucorInterface, spec_with

# The lowest level that fMRIPrep shows by default.
IMPORTANT = 25


class ReportletInputSpec(spec_with(())):  # type: ignore[misc]
    sidecar = File(exists=True, mandatory=True, desc="SuCor's record")
    output_dir = traits.Str(mandatory=True, desc="fMRIPrep's")
    label = traits.Str(mandatory=True, desc="the fmapid")
    shims = traits.Dict(usedefault=True, desc="of each run that the field corrects, by its name")


class ReportletOutputSpec(TraitedSpec):  # type: ignore[misc]
    sidecar = File()


class Reportlet(SucorInterface):
    """Log the QC status, keep the record, and leave a part for the subject's report."""

    input_spec = ReportletInputSpec
    output_spec = ReportletOutputSpec
    _always_run = True

    def work(self, folder: Path) -> dict[str, Any]:
        label, record = self.inputs.label, read_record(Path(self.inputs.sidecar), Record)
        for name, shim in self.inputs.shims.items():
            record = with_status(record, shim_flags(record, name, shim))

        entities = name_parts(record.scans[0].name)[0]
        folders = [f"{key}-{entities[key]}" for key in ("sub", "ses") if key in entities]
        root, base = Path(self.inputs.output_dir), "_".join([*folders, f"fmapid-{label}"])
        sidecar = root.joinpath(*folders, "fmap", f"{base}_desc-sucor_fieldmap.json")
        write_json(sidecar, to_json(record))
        part = render(
            "reportlet.html",
            record=record,
            summary=summary_of(record),
            label=label,
            name=sidecar.name,
            reference=REFERENCES["Chigurupati and Garyfallidis, 2026"],
        )
        # The report takes in whatever has the name of its own figure of the field.
        write_text(root / folders[0] / "figures" / f"{base}_desc-pepolar_fieldmap.html", part)

        log = logging.getLogger("nipype.workflow")
        log.log(IMPORTANT, "SuCor, %s: %s (%s)", base, record.status, summary_of(record))
        for message in record.messages:
            log.warning("SuCor, %s: %s", base, message)
        return {"sidecar": sidecar}
