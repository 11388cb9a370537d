"""The interface that applies a field."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import File, InputMultiObject, TraitedSpec, traits

from ..core.space.types import Array
from ..core.tissue.masking import analysis_mask
from ..fieldmaps.fieldmap import read_field
from ..io import itk
from ..io.atomic import write_json
from ..io.confounds import write_confounds
from ..io.diffusion_model import read_model, write_model
from ..io.encoding import DIRECTION, READOUT, Remedies
from ..io.nifti import image_like, open_image, stem, unpacked, write_image
from ..io.record import to_json
from ..io.scans import Scan, open_scan
from ..options import APPLYING, Options, options_from
from ..pipeline.confounds import SignalStatistics, confounds_of
from ..pipeline.fit import Correction, plan_correction
from ..pipeline.write import write_corrected
from ..qc.runs import diffusion_notes
from .base import DIRECTIONS, LOG, SucorInterface, given, log_warnings, spec_with

REMEDIES = Remedies("set the input pe_dir", "set the input readout_time", "leave it as it is")


class ApplySuCorInputSpec(spec_with(APPLYING)):  # type: ignore[misc]
    in_file = File(exists=True, mandatory=True, desc="the 3D or 4D scan to correct")
    fieldmap = File(exists=True, mandatory=True, desc="the field in Hz, on any grid")
    reference = File(
        exists=True, desc="an undistorted image of the field's head, to register to the scan"
    )
    transform = File(
        exists=True,
        desc="an ITK affine from the field's head to the scan's, in place of registration",
    )
    start = File(
        exists=True,
        desc="such an affine to the head in reference or, without that, in the first volume",
    )
    motion = File(exists=True, desc="realign by this out_motion of another echo or part")
    diffusion_model = File(
        exists=True, desc="correct a DWI by this out_diffusion_model of another echo or part"
    )
    position = File(
        exists=True,
        desc="the ITK affine from the field's head to that of reference, for realign to bring the "
        "scan there, as an ASL series to its M0",
    )
    metadata = traits.Dict(desc="the scan's sidecar; by default it is read from beside the scan")
    pe_dir = traits.Enum(*DIRECTIONS, desc="the scan's direction, overriding its sidecar")
    readout_time = traits.Float(desc="the scan's readout time in seconds, overriding its sidecar")
    watch_files = InputMultiObject(
        File(exists=True), desc="further files whose change must make a node run again"
    )


class ApplySuCorOutputSpec(TraitedSpec):  # type: ignore[misc]
    out_file = File(desc="the corrected scan, in its own grid")
    out_json = File(desc="its sidecar")
    out_bval = File(desc="a DWI's b-values")
    out_bvec = File(desc="a DWI's directions, rotated with the head if it was realigned")
    out_reference = File(desc="a typical volume, corrected")
    out_mask = File(desc="a brain mask for analysis")
    out_confounds = File(desc="fMRIPrep's confounds, if the scan was realigned")
    out_diffusion_model = File(desc="a DWI's motion, eddy currents and outliers, if realigned")
    out_fieldmap = File(desc="the field in Hz on that grid")
    out_transform = File(desc="the ITK affine from the field's head to the scan's")
    out_boldref_transform = File(desc="the same, to the head in fMRIPrep's reference volume")
    out_motion = File(desc="the head's motion in each volume, if the scan was realigned")
    out_preview = File(desc="two volumes: a typical one before correction, and after")
    out_sidecar = File(desc="JSON that says how the field was coregistered")


class ApplySuCor(SucorInterface):
    """Correct a scan with a field, using the scan's own direction and readout time.

    With neither ``reference`` nor ``transform``, the headers are trusted to align the two.

    Notes
    -----
    The method, the units and the sign are those of `sucor_nipype.apply`.

    Examples
    --------
    >>> ApplySuCor(in_file="bold.nii.gz", fieldmap="fieldmap.nii.gz").run()
    """

    input_spec = ApplySuCorInputSpec
    output_spec = ApplySuCorOutputSpec

    def work(self, folder: Path) -> dict[str, Any]:
        inputs, options = self.inputs, options_from(self.inputs, APPLYING)
        path, stated = (
            Path(inputs.in_file),
            {DIRECTION: given(inputs.pe_dir), READOUT: given(inputs.readout_time)},
        )
        overrides = {key: value for key, value in stated.items() if value is not None}
        scan = open_scan(path, options, given(inputs.metadata), overrides, REMEDIES)
        if scan.bad_table and not options.realign:
            raise scan.bad_table
        output = folder / f"{stem(path)}_sucor.nii.gz"
        with (
            unpacked(scan.series, folder) if options.realign else nullcontext(scan.series) as series
        ):
            return write_outputs(self.plan(replace(scan, series=series), options), output)

    def plan(self, scan: Scan, options: Options) -> Correction:
        inputs = self.inputs

        def loaded(read: Callable[[Path], Any], name: Any) -> Any:
            return read(Path(name)) if given(name) else None

        correction = plan_correction(
            scan,
            read_field(open_image(Path(inputs.fieldmap))),
            options,
            reference=loaded(lambda path: open_image(path).opening(), inputs.reference),
            motion=loaded(itk.read_affine, inputs.transform),
            start=loaded(itk.read_affine, inputs.start),
            head_motion=loaded(Path, inputs.motion),
            position=loaded(itk.read_affine, inputs.position),
            model=loaded(read_model, inputs.diffusion_model),
        )
        log_warnings(correction.messages())
        for note in diffusion_notes(correction.record):
            LOG.info("%s", note.reason)
        return correction


def write_outputs(correction: Correction, path: Path) -> dict[str, Path]:
    folder, reference, diffusion = path.parent, correction.reference(), correction.diffusion
    mask = analysis_mask(reference, correction.field, correction.size)
    if correction.scan.is_diffusion:
        mask &= reference.data > 0  # no tensor can be fitted without a b=0 signal
    signal, volumes = SignalStatistics(mask), correction.volumes()
    written = write_corrected(
        correction, path, signal.watch(volumes) if correction.realignment else volumes
    )

    def image(name: str, data: Array) -> Path:
        return write_image(
            folder / f"{name}.nii.gz", image_like(correction.scan.series.image, data)
        )

    outputs = {
        **{
            f"out_{kind}": written[kind]
            for kind in written.keys() & {"json", "bval", "bvec", "motion"}
        },
        "out_file": path,
        "out_reference": image("reference", reference.data),
        "out_mask": image("mask", mask.astype(np.uint8)),
        "out_fieldmap": image("placed_fieldmap", correction.field),
        "out_preview": image(
            "preview", np.stack([correction.run.typical.data, reference.data], -1)
        ),
        "out_transform": itk.write_affine(folder / "placement.txt", correction.motion),
        "out_boldref_transform": itk.write_affine(
            folder / "boldref.txt", correction.motion_for_fmriprep()
        ),
        "out_sidecar": write_json(folder / "placement.json", to_json(correction.record)),
    }
    if correction.realignment:
        columns = confounds_of(correction, correction.realignment.motions, reference, signal)
        outputs["out_confounds"] = write_confounds(folder / "confounds.tsv", columns)
    if diffusion:
        outputs["out_diffusion_model"] = write_model(folder / "diffusion.npz", diffusion.model)
    return outputs
