"""A node with the inputs and outputs of QSIPrep's ``topup`` node."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from nipype.interfaces.base import File, TraitedSpec, traits

from ..fsl.topup import TopupFiles, solve_like_topup
from ..io.atomic import write_json
from ..io.nifti import open_image, stem
from ..io.record import to_json
from ..options import options_from
from ..pipeline.itk_warps import write_itk_warps
from ..qc import assess
from .base import SucorInterface, log_warnings, spec_with

OPTIONS = ("method", "noise")


class SuCorTopupInputSpec(spec_with(OPTIONS)):  # type: ignore[misc]
    in_file = File(exists=True, mandatory=True, desc="4D image of b=0 volumes")
    encoding_file = File(exists=True, mandatory=True, desc="FSL acqparams, a row for each volume")
    out_field = File(
        "fieldmap_HZ.nii.gz", usedefault=True, hash_files=False, desc="the name of the field"
    )
    nthreads = traits.Int(nohash=True, desc="another name for num_threads")
    config = traits.Str(desc="accepted, and without effect")
    scale = traits.Enum(0, 1, desc="accepted, and without effect: gain is always estimated")


class SuCorTopupOutputSpec(TraitedSpec):  # type: ignore[misc]
    out_field = File(desc="the field in Hz, on the input's grid, in the head position of volume 0")
    out_corrected = File(desc="the corrected volumes")
    out_fieldcoef = File(desc="topup's spline coefficients")
    out_movpar = File(desc="topup's movement parameters")
    out_enc_file = File(desc="the acqparams, as given")
    out_sidecar = File(desc="JSON with the motion, measures, warnings and flags")
    sdc_warps = traits.List(
        File, desc="an ITK displacement field for each distinct row of acqparams"
    )
    sdc_scaling_images = traits.List(File, desc="the Jacobian to multiply by after each warp")


class SuCorTopup(SucorInterface):
    """Estimate a field from topup's inputs, and write topup's outputs and ITK warps.

    Examples
    --------
    >>> SuCorTopup(in_file="both.nii.gz", encoding_file="acqparams.txt").run()
    """

    input_spec = SuCorTopupInputSpec
    output_spec = SuCorTopupOutputSpec

    def work(self, folder: Path) -> dict[str, Any]:
        inputs, options = self.inputs, options_from(self.inputs, OPTIONS)
        series, acqparams = open_image(Path(inputs.in_file)), Path(inputs.encoding_file)
        solution = solve_like_topup(series, acqparams, options.method, options.noise)
        topup, warps = TopupFiles(solution), write_itk_warps(solution, folder)
        record = assess(solution, options).record
        log_warnings(record.messages)
        # QSIPrep cuts the field's name at its first dot.
        field = Path(inputs.out_field)
        return {
            "out_field": topup.field(folder / field.with_name(stem(field).replace(".", "_"))),
            "out_corrected": topup.corrected(folder / "topup_corrected"),
            "out_fieldcoef": topup.coefficients(folder / "topup"),
            "out_movpar": topup.movpar(folder / "topup_movpar.txt"),
            "out_enc_file": acqparams,
            "out_sidecar": write_json(folder / "sucor.json", to_json(record)),
            "sdc_warps": warps.warps,
            "sdc_scaling_images": warps.scalings,
        }
