"""The interface that estimates a field."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import File, InputMultiObject, TraitedSpec, traits

from ..errors import SucorError
from ..fieldmaps.estimation import solve
from ..fsl.topup import TopupFiles
from ..io import itk
from ..io.encoding import Remedies
from ..io.layout import EstimateFolder
from ..io.nifti import open_image, write_image
from ..io.origin import Origin
from ..io.phase import USUAL_MM_PER_HZ, GradientEchoMap
from ..io.record import read_record
from ..io.scans import Scan
from ..io.sdcflows import coefficient_image
from ..io.sources import load_sources
from ..options import ESTIMATING, Options, options_from
from ..pipeline.estimate_folder import IMAGES, save_estimate, save_on_field_grid
from ..pipeline.itk_warps import write_itk_warps
from ..qc import assess
from .base import DIRECTIONS, SucorInterface, given, log_warnings, spec_with

REMEDIES = Remedies(
    "set the input pe_dirs", "set the input readout_times", "set its readout_times to 0"
)


class SuCorInputSpec(spec_with(ESTIMATING)):  # type: ignore[misc]
    in_files = InputMultiObject(
        File(exists=True),
        mandatory=True,
        desc="3D or 4D EPI scans that differ in their encoding; or a _phasediff, _phase1 or "
        "_fieldmap, with its other files beside it",
    )
    metadata = InputMultiObject(
        traits.Dict, desc="each scan's sidecar; by default it is read from beside the scan"
    )
    pe_dirs = InputMultiObject(
        traits.Enum(*DIRECTIONS), desc="each scan's direction, overriding its sidecar"
    )
    readout_times = InputMultiObject(
        traits.Float, desc="readout times in seconds, overriding the sidecars: one, or one a scan"
    )
    origins = InputMultiObject(
        File(exists=True), desc="each scan's out_origin, so that the record names the raw scans"
    )
    anatomy = File(exists=True, desc="a T1w or T2w of the head, for a scan with no reverse scan")
    mm_per_hz = traits.Float(
        USUAL_MM_PER_HZ,
        usedefault=True,
        desc="the displacement of the runs that a gradient-echo map's errors are stated for",
    )
    grid_reference = traits.Int(
        0, usedefault=True, desc="the scan whose grid and head position the outputs take"
    )
    save_warps = traits.Bool(False, usedefault=True, desc="also write the itk_* and fsl_* outputs")


class SuCorOutputSpec(TraitedSpec):  # type: ignore[misc]
    out_fieldmap = File(desc="the field in Hz")
    out_corrected = File(desc="the mean of the corrected scans")
    out_uncorrected = File(desc="the mean of the opposed pair before correction, or the one scan")
    out_mask = File(desc="a brain mask")
    out_support = File(desc="how well the data support the field, from 0 to 100")
    out_misplaced = File(desc="the chance, in percent, that a voxel is left over 2 mm off")
    out_coeff = File(desc="the field as B-spline coefficients for sdcflows and fMRIPrep")
    out_pair = File(desc="four volumes: the opposed pair before correction, then after")
    out_sidecar = File(desc="JSON with the motion, measures, warnings and flags")
    out_transforms = traits.List(
        File, desc="for each scan, an ITK affine from the field's head to its own"
    )
    itk_warps = traits.List(File, desc="for each scan, the ITK displacement field that corrects it")
    itk_scalings = traits.List(
        File, desc="for each scan, the Jacobian to multiply by after the warp"
    )
    fsl_warps = traits.List(File, desc="for each volume, topup's --dfout")
    fsl_jacobians = traits.List(File, desc="for each volume, topup's --jacout")
    fsl_matrices = traits.List(File, desc="for each volume, topup's --rbmout")


class SuCor(SucorInterface):
    """Estimate the off-resonance field from scans of opposite polarity, or a gradient-echo map.

    Only volumes with b=0 are used, where a bval file lies beside a scan. Lists among the outputs
    begin with the ``grid_reference``, and are otherwise in the order of ``in_files``.

    Notes
    -----
    The method, the units and the sign are those of `sucor_nipype.estimate`.

    Examples
    --------
    >>> field = SuCor(in_files=["AP.nii.gz", "PA.nii.gz"]).run().outputs
    """

    input_spec = SuCorInputSpec
    output_spec = SuCorOutputSpec

    def sources(self, options: Options) -> list[Scan] | GradientEchoMap:
        inputs, paths = self.inputs, [Path(name) for name in self.inputs.in_files]
        stated = given(inputs.pe_dirs), given(inputs.readout_times), given(inputs.metadata)
        scans = load_sources(paths, options, REMEDIES, *stated, bool(given(inputs.anatomy)))
        if isinstance(scans, GradientEchoMap):
            return replace(scans, mm_per_hz=inputs.mm_per_hz)
        if origins := given(inputs.origins):
            if len(origins) != len(scans):
                cause = f"there are {len(origins)}, for {len(scans)} scans"
                raise SucorError("origins", cause, "Give one for each scan, in the same order")
            scans = [
                scan.extracted_from(read_record(Path(name), Origin))
                for scan, name in zip(scans, origins, strict=True)
            ]
        if not 0 <= inputs.grid_reference < len(scans):
            raise SucorError(
                "grid_reference", f"there is no scan {inputs.grid_reference}", "Count from 0"
            )
        scans.insert(0, scans.pop(inputs.grid_reference))

        return scans

    def work(self, folder: Path) -> dict[str, Any]:
        inputs, options = self.inputs, options_from(self.inputs, ESTIMATING)
        anatomy = open_image(Path(inputs.anatomy)) if given(inputs.anatomy) else None
        solution = solve(self.sources(options), options, anatomy)
        result, saved = assess(solution, options), EstimateFolder(folder)
        save_estimate(saved, solution, result)
        log_warnings(result.record.messages)
        outputs: dict[str, Any] = {
            **{f"out_{name}": saved.image(name) for name in IMAGES},
            "out_coeff": write_image(
                saved.image("coefficients"), coefficient_image(solution.field, solution.fit.size)
            ),
            "out_pair": save_on_field_grid(
                saved.image("pair"), np.stack(result.before + result.after, -1), solution
            ),
            "out_uncorrected": save_on_field_grid(
                saved.image("uncorrected"), result.uncorrected, solution
            ),
            "out_sidecar": saved.sidecar,
            "out_transforms": [
                itk.write_affine(folder / f"motion_{number + 1:02}.txt", solution.motion_of(number))
                for number in range(len(solution.scans))
            ],
        }
        if inputs.save_warps:
            warps, topup = write_itk_warps(solution, folder), TopupFiles(solution)
            outputs |= {
                "itk_warps": warps.warps,
                "itk_scalings": warps.scalings,
                "fsl_warps": topup.warps(folder / "warpfield"),
                "fsl_jacobians": topup.jacobians(folder / "jac"),
                "fsl_matrices": topup.matrices(folder / "xfm"),
            }
        return outputs
