"""The record of a corrected scan: its measures, the steps taken, and its flags."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..core.space.rigid import centre_of, surface_displacement, voxel_sizes
from ..core.space.sampling import scattered
from ..core.space.types import Array
from ..core.tissue.statistics import percent
from ..io.encoding import DIRECTION, READOUT
from ..io.motion import WITHIN
from ..io.nifti import stem
from ..io.record import DiffusionRecord, TargetRecord
from ..io.scans import Scan
from ..io.sidecars import name_parts, shim_setting
from ..motion.model import OutlierSlices
from ..qc.runs import with_flags
from ..transforms.resampling import jacobian
from .confounds import framewise_displacement, motion_outliers
from .scan_fit import ScanFit


def record_of(
    fit: ScanFit, confounds: Mapping[str, Array], measures: Mapping[str, Any]
) -> TargetRecord:
    """``measures`` are further keys of the record."""
    scan, model, found, size = fit.scan, fit.model, fit.coregistration, fit.reference.size
    centre, fieldmap = centre_of(fit.brain, scan.series.affine), fit.run.fieldmap
    if model.realigned:
        poses = map(
            model.transform.head_to_excitations, np.flatnonzero(model.transform.torn).tolist()
        )
        motions = np.vstack([model.transform.head_to_volume, *poses]) @ np.linalg.inv(
            model.head_to_ref
        )
    elif fit.reference.screen:
        motions = fit.reference.motion_to(fit.reference.furthest(), fit.field_in_ref)
    else:
        motions = None
    steps = framewise_displacement(fit) if model.realigned else np.empty(0)
    steps = steps[~np.isnan(steps)]
    only_b0 = scan.bvals is not None and scan.bvals.max() <= fit.reference.options.b0_threshold
    is_unmeasured = found.alignment in ("headers", "rejected")
    record = TargetRecord(
        name=scan.name,
        phase_encoding_direction=None if DIRECTION in scan.assumed else scan.encoding.code,
        total_readout_time=None if READOUT in scan.assumed else scan.encoding.readout_time,
        alignment=found.alignment,
        motion_mm=None if is_unmeasured else surface_displacement(found.pose, centre, size),
        shim_setting=shim_setting(scan.metadata),
        agreement=found.agreements.get(1),
        agreement_negated=found.agreements.get(-1),
        agreement_uncorrected=found.agreements.get(0),
        field_kind=field_kind(fit),
        field_sign=found.sign,
        shim_change_mm=shim_change_mm(fit),
        t1w_mi_before=fit.t1w_mi[0] if fit.t1w_mi else None,
        t1w_mi_after=fit.t1w_mi[1] if fit.t1w_mi else None,
        folded_percent=folded_percent(fit) if fit.has_field else None,
        run_motion_mm=None if motions is None else surface_displacement(motions, centre, size),
        framewise_displacement_mm=float(steps.mean()) if steps.size else None,
        warnings=[*fit.warnings, *anatomy_warnings(fit, confounds)],
        volumes=scan.series.count,
        protocol=protocol_of(scan),
        steps=steps_of(fit) + ["tissues"] * ("a_comp_cor_00" in confounds),
        unregistered_volumes=model.unregistered,
        motion_outliers=int(motion_outliers(fit, confounds).sum()) if confounds else None,
        within_volume_mm=float(confounds[WITHIN].mean()) if WITHIN in confounds else None,
        torn_volumes=np.flatnonzero(model.transform.torn).tolist(),
        filled_percent=float(confounds["filled_percent"].mean()) if WITHIN in confounds else None,
        diffusion_weighted=scan.is_diffusion and scan.series.count > 1 and not only_b0,
        diffusion=diffusion_record(fit, model.outliers) if model.outliers else None,
        table_fault=table_fault(fit),
        t1w_registered=fit.anatomy is not None if fit.run.anatomy else None,
        **measures,
    )
    return with_flags(record, size, fieldmap.record if fieldmap else None)


def anatomy_warnings(fit: ScanFit, confounds: Mapping[str, Array]) -> list[str]:
    name, lacking = fit.scan.name, [n for n in ("white_matter", "csf") if n not in confounds]
    if fit.anatomy and not fit.anatomy.segmentation:
        return [f"No brain like that of {name} was found in the T1w, so it has a mask of its own."]
    if fit.anatomy and "global_signal" in confounds and lacking:
        return [
            f"The T1w shows no {' and no '.join(lacking)} in {name}, so its confounds lack that."
        ]
    return []


def folded_percent(fit: ScanFit) -> float:
    return percent(jacobian(fit.field_in_ref, fit.scan.encoding)[fit.brain] <= 0)


def field_kind(fit: ScanFit) -> str:
    if not (fit.run.fieldmap and fit.has_field):
        return "none"
    return fit.run.fieldmap.record.kind if fit.run.fieldmap.record else "given"


def brain_points(fit: ScanFit) -> Array:
    """(4, points) in the world."""
    voxels = scattered(fit.brain, 2000)
    return np.asarray(fit.scan.series.affine @ np.vstack([voxels, np.ones(voxels.shape[1])]))


def shim_change_mm(fit: ScanFit) -> float | None:
    """The RMS displacement by a change of shim, if one was found."""
    if not fit.coregistration.shim.any():
        return None
    points = np.linalg.solve(fit.coregistration.pose, brain_points(fit))
    hertz = (points * (fit.coregistration.shim @ points)).sum(axis=0)
    return float(hertz.std() * np.linalg.norm(fit.scan.shift))


def table_fault(fit: ScanFit) -> str | None:
    if (error := fit.table_error) is None:
        return fit.table_doubt
    return (
        f"The motion and the eddy currents of {fit.scan.name} were not corrected. "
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
        "no_field": not fit.has_field,
        "jacobian": any(fit.modulated) and (fit.has_field or bool(outliers)),
        "coregistration": fit.has_field and not np.allclose(model.head_to_ref, np.eye(4)),
        "shim": model.shim.any(),
        "motion": model.realigned and not outliers,
        "diffusion_motion": bool(outliers),
        "slice_to_volume": model.transform.within is not None,
        "field_slopes": model.transform.slopes is not None,
        "eddy_currents": bool(
            outliers and outliers.bvals.any() and model.transform.scanner_fields.any()
        ),
        "outliers": bool(outliers and outliers.screened),
    }
    return [step for step, was_taken in taken.items() if was_taken]


def diffusion_record(fit: ScanFit, outliers: OutlierSlices) -> DiffusionRecord:
    points = brain_points(fit)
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
