"""The interface that applies a field."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import File, TraitedSpec, traits

from ..core.space.types import Array
from ..io import itk
from ..io.atomic import write_json
from ..io.encoding import DIRECTION, READOUT, Remedies
from ..io.nifti import image_like, open_image, stem, write_image
from ..io.record import to_json
from ..io.scans import load_scan
from ..motion.model import read_model, write_model
from ..options import APPLYING, options_from
from ..pipeline.fields import open_field
from ..pipeline.fit import fit_scan
from ..pipeline.resample import CorrectedScan
from ..pipeline.runs import Run
from ..pipeline.write import files_for, write
from .base import DIRECTIONS, SucorInterface, given, log_warnings, spec_with

REMEDIES = Remedies("set the input pe_dir", "set the input readout_time", "leave it as it is")


class ApplySuCorInputSpec(spec_with(APPLYING)):  # type: ignore[misc]
    in_file = File(exists=True, mandatory=True, desc="the 3D or 4D scan to correct")
    fieldmap = File(
        exists=True,
        mandatory=True,
        desc="the field on any grid, in Hz unless its Units differ; or a gradient-echo map",
    )
    reference = File(
        exists=True,
        desc="an undistorted image of the field's head, to register to the scan; by default, the "
        "one that SuCor wrote beside the field",
    )
    transform = File(
        exists=True,
        desc="an ITK affine from the field's head to the scan's, in place of registration",
    )
    motion = File(exists=True, desc="realign by this out_motion of another echo or part")
    series_transform = File(
        exists=True, desc="correct by this out_series_transform of another echo or part"
    )
    metadata = traits.Dict(desc="the scan's sidecar; by default it is read from beside the scan")
    pe_dir = traits.Enum(*DIRECTIONS, desc="the scan's direction, overriding its sidecar")
    readout_time = traits.Float(desc="the scan's readout time in seconds, overriding its sidecar")


class ApplySuCorOutputSpec(TraitedSpec):  # type: ignore[misc]
    out_file = File(desc="the corrected scan, in its own grid")
    out_json = File(desc="its sidecar")
    out_bval = File(desc="a DWI's b-values")
    out_bvec = File(desc="a DWI's directions, rotated with the head if it was realigned")
    out_reference = File(desc="a typical volume, corrected")
    out_mask = File(desc="a brain mask for analysis")
    out_confounds = File(desc="fMRIPrep's confounds, if the scan was realigned")
    out_series_transform = File(desc="each volume's pose, eddy currents and outlier slices")
    out_fieldmap = File(desc="the field in Hz on that grid")
    out_transform = File(desc="the ITK affine from the field's head to the scan's")
    out_boldref_transform = File(desc="the same, to the head in fMRIPrep's reference volume")
    out_motion = File(desc="the head's motion in each volume, if the scan was realigned")
    out_preview = File(desc="two volumes: a typical one before correction, and after")
    out_sidecar = File(desc="JSON that says how the field was coregistered")


class ApplySuCor(SucorInterface):
    """Correct a scan with a field, using the scan's own direction and readout time.

    With no reference and no ``transform``, the headers are trusted to align the two.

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
        stated = {DIRECTION: given(inputs.pe_dir), READOUT: given(inputs.readout_time)}
        overrides = {key: value for key, value in stated.items() if value is not None}
        path, metadata = Path(inputs.in_file), given(inputs.metadata)
        scan = load_scan(path, options, metadata=metadata, overrides=overrides, remedies=REMEDIES)
        reference = open_image(Path(inputs.reference)) if given(inputs.reference) else None
        fieldmap = open_field(inputs.fieldmap, scan.series, reference)
        pose = itk.read_affine(Path(inputs.transform)) if given(inputs.transform) else None
        table = Path(inputs.motion) if given(inputs.motion) else None
        model = read_model(Path(name)) if (name := given(inputs.series_transform)) else None
        run = Run([scan], fieldmap, pose, model or table)
        corrected = CorrectedScan(fit_scan(run, options, overrides, folder))
        paths = files_for(folder / f"{stem(path)}_sucor.nii.gz")
        paths |= {kind: folder / f"{kind}.nii.gz" for kind in ("reference", "mask")}
        written = write(corrected, paths)
        log_warnings(corrected.messages())
        files = {"file": written.pop("image"), **written, **working_files(corrected, folder)}
        return {
            f"out_{kind}": name for kind, name in files.items() if kind not in ("context", "poses")
        }


def working_files(corrected: CorrectedScan, folder: Path) -> dict[str, Path]:
    """What later nodes may need, beyond the corrected scan."""

    def image(name: str, data: Array) -> Path:
        return write_image(folder / f"{name}.nii.gz", image_like(corrected.scan.series.image, data))

    fit = corrected.fit
    preview = np.stack([fit.reference.image.data, corrected.reference.data], -1)
    return {
        "fieldmap": image("fieldmap_in_scan", corrected.resampler.hertz),
        "preview": image("preview", preview),
        "transform": itk.write_affine(folder / "fmap_to_scan.txt", fit.model.head_to_native),
        "boldref_transform": itk.write_affine(
            folder / "fmap_to_boldref.txt", fit.head_to_boldref()
        ),
        "series_transform": write_model(folder / "series_transform.npz", fit.model),
        "sidecar": write_json(folder / "record.json", to_json(corrected.record)),
    }
