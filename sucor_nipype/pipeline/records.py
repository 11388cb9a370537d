"""The record of a corrected scan: its measures, the steps taken, and its flags."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from ..core.space.rigid import centre_of, surface_displacement, voxel_sizes
from ..core.space.sampling import scattered
from ..core.tissue.statistics import percent
from ..io.nifti import stem
from ..io.record import DiffusionRecord, TargetRecord
from ..io.scans import Scan
from ..io.sidecars import name_parts, shim_setting
from ..motion.model import OutlierSlices
from ..qc.runs import with_flags
from ..transforms.resampling import jacobian
from .confounds import framewise_displacement
from .scan_fit import ScanFit


def record_of(fit: ScanFit, motion_outliers: int | None) -> TargetRecord:
    scan, model, found, size = fit.scan, fit.model, fit.coregistration, fit.reference.size
    centre, fieldmap = centre_of(fit.brain, scan.series.affine), fit.run.fieldmap
    if model.realigned:
        motions = [*model.transform.head_to_volume @ np.linalg.inv(model.head_to_ref)]
    elif fit.reference.screen:
        motions = [fit.reference.motion_to(fit.reference.furthest(), fit.field_in_ref)]
    else:
        motions = []
    steps = framewise_displacement(fit) if model.realigned else np.empty(0)
    steps = steps[~np.isnan(steps)]
    only_b0 = scan.bvals is not None and scan.bvals.max() <= fit.reference.options.b0_threshold
    record = TargetRecord(
        name=scan.name,
        phase_encoding_direction=scan.encoding.code,
        total_readout_time=scan.encoding.readout_time,
        alignment=found.alignment,
        motion_mm=surface_displacement(found.pose, centre, size),
        shim_setting=shim_setting(scan.metadata),
        agreement=found.agreement,
        agreement_negated=found.agreement_negated,
        agreement_uncorrected=found.agreement_uncorrected,
        folded_percent=percent(jacobian(fit.field_in_ref, scan.encoding)[fit.brain] <= 0),
        run_motion_mm=max((surface_displacement(m, centre, size) for m in motions), default=None),
        framewise_displacement_mm=float(steps.mean()) if steps.size else None,
        warnings=fit.warnings,
        volumes=scan.series.count,
        protocol=protocol_of(scan),
        steps=steps_of(fit),
        unregistered_volumes=model.unregistered,
        motion_outliers=motion_outliers,
        diffusion_weighted=scan.is_diffusion and scan.series.count > 1 and not only_b0,
        diffusion=diffusion_record(fit, model.outliers) if model.outliers else None,
        table_fault=table_fault(fit),
    )
    return with_flags(record, size, fieldmap.record if fieldmap else None)


def table_fault(fit: ScanFit) -> str | None:
    if (error := fit.table_error) is None:
        return fit.table_doubt
    return (
        f"Only the susceptibility distortion of {fit.scan.name} was corrected. "
        f"{Path(error.file).name}: {error.cause}. {error.remedy}."
    )


def protocol_of(scan: Scan) -> str:
    """What runs must share for their measures to be compared."""
    series, task = scan.series, name_parts(stem(Path(scan.name)))[0].get("task")
    zooms = "x".join(f"{zoom:.2g}" for zoom in voxel_sizes(series.affine))
    return " ".join(filter(None, [scan.content.suffix, task, f"{zooms} mm"]))


def steps_of(fit: ScanFit) -> list[str]:
    """By their names in the methods text."""
    model, outliers = fit.model, fit.model.outliers
    taken = {
        fit.reference.options.interpolation: True,
        "jacobian": any(fit.modulated),
        "coregistration": not np.allclose(model.head_to_ref, np.eye(4)),
        "motion": model.realigned and not outliers,
        "diffusion_motion": bool(outliers),
        "eddy_currents": bool(outliers and np.any(fit.scan.bvecs)),
        "outliers": bool(outliers and outliers.screened),
    }
    return [step for step, was_taken in taken.items() if was_taken]


def diffusion_record(fit: ScanFit, outliers: OutlierSlices) -> DiffusionRecord:
    voxels = scattered(fit.brain, 2000)
    points = fit.scan.series.affine @ np.vstack([voxels, np.ones(voxels.shape[1])])
    moved = fit.model.native_to_volume @ points
    hertz = (moved * (fit.model.transform.scanner_fields @ moved)).sum(axis=1)
    eddy_mm = np.abs(hertz).mean(axis=1) * np.linalg.norm(fit.scan.shift)
    return DiffusionRecord(
        motion_mm=np.linalg.norm(moved - points, axis=1).mean(axis=1).round(3).tolist(),
        eddy_current_mm=eddy_mm.round(3).tolist(),
        outlier_slices=[np.flatnonzero(slices).tolist() for slices in outliers.mask],
        irreplaceable_slices=[np.flatnonzero(s).tolist() for s in outliers.irreplaceable],
        slices=outliers.mask.shape[1],
        outlier_percent=100 * float(outliers.mask.mean()),
    )
