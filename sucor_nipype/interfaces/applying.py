"""The interface that applies a field."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from nipype import logging
from nipype.interfaces.base import File, InputMultiObject, TraitedSpec, traits

from ..io import itk
from ..io.atomic import write_json
from ..io.encoding import DIRECTION, READOUT, Remedies
from ..io.gradients import read_bvecs
from ..io.motion import motion_path
from ..io.nifti import image_like, open_image, stem, write_image
from ..io.record import to_json
from ..io.scans import open_scan
from ..io.sidecars import companions
from ..options import APPLYING, options_from
from ..tasks.correction import plan_correction
from ..tasks.field_files import read_field
from .base import DIRECTIONS, SucorInterface, given, spec_with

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
    metadata = traits.Dict(desc="the scan's sidecar; by default it is read from beside the scan")
    pe_dir = traits.Enum(*DIRECTIONS, desc="the scan's direction, overriding its sidecar")
    readout_time = traits.Float(desc="the scan's readout time in seconds, overriding its sidecar")
    watch_files = InputMultiObject(
        File(exists=True), desc="further files whose change must make a node run again"
    )


class ApplySuCorOutputSpec(TraitedSpec):  # type: ignore[misc]
    out_file = File(desc="the corrected scan, in its own grid")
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
        for bvecs in companions(path, ".bvec")[-1:]:
            read_bvecs(bvecs, scan.series.count)  # a bad one should stop the node before the work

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
        )
        for message in correction.messages():
            logging.getLogger("nipype.interface").warning("%s", message)
        like, typical = scan.series.image, correction.run.typical.data
        preview = np.stack([typical, correction.unwarper(any(correction.modulated))(typical)], -1)
        outputs = {
            "out_file": correction.write(folder / f"{stem(path)}_sucor.nii.gz"),
            "out_fieldmap": write_image(
                folder / "placed_fieldmap.nii.gz", image_like(like, correction.field)
            ),
            "out_transform": itk.write_affine(folder / "placement.txt", correction.motion),
            "out_boldref_transform": itk.write_affine(
                folder / "boldref.txt", correction.motion_for_fmriprep()
            ),
            "out_preview": write_image(folder / "preview.nii.gz", image_like(like, preview)),
            "out_sidecar": write_json(folder / "placement.json", to_json(correction.record)),
        }
        if correction.rows is not None:
            outputs["out_motion"] = motion_path(outputs["out_file"])
        return outputs
