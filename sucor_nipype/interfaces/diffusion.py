"""The nodes that take several DWI runs at once. They are not public."""

from __future__ import annotations

from contextlib import suppress
from pathlib import Path
from typing import Any

from nipype.interfaces.base import File, InputMultiObject, TraitedSpec, traits

from ..errors import SucorError
from ..fieldmaps.fieldmap import read_field
from ..io.diffusion_model import write_model
from ..io.nifti import open_image
from ..io.record import TargetRecord, read_record
from ..io.scans import open_scans
from ..motion.dwi.series import DiffusionScan, fit_together
from ..motion.reference import Run
from ..options import APPLYING, options_from
from ..pipeline.fit import coregistered
from ..pipeline.merging import merge_runs
from .applying import REMEDIES
from .base import SucorInterface, spec_with
from .derivatives import Gathering, GatheringInputSpec

ENDINGS = {"file": "nii.gz", "bval": "bval", "bvec": "bvec"}


class FitDiffusionInputSpec(spec_with(APPLYING)):  # type: ignore[misc]
    in_files = InputMultiObject(File(exists=True), mandatory=True, desc="DWI runs of one head")
    metadata = InputMultiObject(traits.Dict, mandatory=True, desc="their sidecars")
    fieldmap = File(exists=True, mandatory=True, desc="the field in Hz")
    reference = File(exists=True, mandatory=True, desc="an undistorted image of the field's head")


class FitDiffusionOutputSpec(TraitedSpec):  # type: ignore[misc]
    out_models = traits.List(File, desc="for each run, the diffusion_model of ApplySuCor")


class FitDiffusion(SucorInterface):
    """Fit the motion and eddy currents of several runs together, in the first one's position."""

    input_spec = FitDiffusionInputSpec
    output_spec = FitDiffusionOutputSpec

    def work(self, folder: Path) -> dict[str, Any]:
        inputs, options = self.inputs, options_from(self.inputs, APPLYING)
        scans = open_scans(
            [*map(Path, inputs.in_files)], options, REMEDIES, metadata=inputs.metadata
        )
        field = read_field(open_image(Path(inputs.fieldmap)))
        reference = open_image(Path(inputs.reference)).opening() if options.register else None
        usable = {}
        for number, scan in enumerate(scans):
            with suppress(SucorError):  # its own node tells of the fault
                if (run := Run(scan, options, check_motion=False)).typical.data.any():
                    usable[number] = DiffusionScan(run)
        motions = [coregistered(s.run, field, reference, None).motion for s in usable.values()]
        fits = fit_together([*usable.values()], field, motions) if usable else []
        models = {number: fit.model for number, fit in zip(usable, fits, strict=True)}
        names = [folder / f"model{number}.npz" for number in range(len(scans))]
        return {"out_models": [write_model(name, models.get(n)) for n, name in enumerate(names)]}


class MergeDwiOutputSpec(TraitedSpec):  # type: ignore[misc]
    out_file = File()
    out_bval = File()
    out_bvec = File()
    gains = traits.List(traits.Float)
    warnings = traits.List(traits.Str)


class MergeDwi(Gathering):
    """Join corrected runs that lie in one head position."""

    input_spec = GatheringInputSpec
    output_spec = MergeDwiOutputSpec

    def work(self, folder: Path) -> dict[str, Any]:
        runs = self.corrected_scans()
        records = [read_record(run["sidecar"], TargetRecord) for run in runs]
        if bad := [record.name for record in records if record.table_fault or not record.diffusion]:
            cause = f"{', '.join(bad)} could not be realigned by a sound gradient table"
            return {"warnings": [f"The DWI runs were not merged, since {cause}."]}
        outputs = {f"out_{kind}": folder / f"merged.{end}" for kind, end in ENDINGS.items()}
        return outputs | {"gains": merge_runs(runs, *outputs.values()), "warnings": []}
