"""The second step of the path: where the head and the fields were, throughout each run."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..core.space.image import Image
from ..core.space.rigid import centre_of
from ..core.tissue.masking import brain_mask
from ..core.tissue.missing_data import finite
from ..io.kinds import Kind
from ..io.scans import Scan
from ..io.sidecars import shim_setting
from ..motion.coregistration import Coregistration, coregister_field
from ..motion.model import MotionModel
from ..motion.reference import ReferenceVolume
from ..options import Options
from ..qc.runs import is_worse, shims_of
from ..transforms.series import SeriesTransform
from .anatomy import AnatomyLink, PlacedAnatomy, place
from .checks import coverage_warnings, scan_warnings
from .realignment import find_motion
from .runs import CALIBRATION, Run, with_its_run
from .scan_fit import ScanFit


def fit(runs: Sequence[Run], options: Options, scratch: Path | None = None) -> list[ScanFit]:
    """Coregister each run with its field and, if it is to be realigned, find its motion.

    Parameters
    ----------
    runs
        Of one head. Their DWI series are fitted together, and end in the first one's position.
    options
        Those for applying a field.
    scratch
        A folder for uncompressed copies, which have no names. By default it is ``TMPDIR``.

    Returns
    -------
    list of ScanFit
        One for each scan, in the order given.
    """
    firsts: list[tuple[ScanFit, list[Scan]]] = []
    for run in runs:
        by_suffix: dict[str | None, ScanFit] = {}
        for scans in (series := run.series()):
            scan, suffix = scans[0], scans[0].content.suffix
            if options.realign:
                scan = replace(scan, series=scan.series.unpacked(scratch))
            # A motion that is given is that of the series, and not of its calibration scan.
            given = None if series[1:] and suffix in CALIBRATION.values() else run.motion
            calibration = by_suffix.get(CALIBRATION.get(suffix))
            first = coregistered(scan, replace(run, motion=given), options, calibration)
            by_suffix.setdefault(suffix, first)
            firsts.append((first, scans))
    find_motion([first for first, _ in firsts])
    fits: dict[int, ScanFit] = {}
    for first, scans in firsts:
        if first.run.anatomy:
            first.anatomy = aligned_anatomy(first, first.run.anatomy, fits.values())
        fits[id(scans[0])] = first
        fits |= {id(scan): following(first, scan) for scan in scans[1:]}
    return [fits[id(scan)] for run in runs for scan in run.scans]


def fit_scan(
    run: Run, options: Options, overrides: Mapping[str, Any], scratch: Path | None = None
) -> ScanFit:
    """`fit` for a run of one scan. Unless its pose is given, it goes with the scans beside it."""
    if run.pose is None and not isinstance(run.motion, MotionModel):
        run = replace(run, scans=with_its_run(run.scans[0], options, overrides))
    return fit([run], options, scratch)[0]


def coregistered(scan: Scan, run: Run, options: Options, calibration: ScanFit | None) -> ScanFit:
    """The fit of a scan whose head keeps the pose that it has in its reference volume."""
    fieldmap, given = run.fieldmap, run.motion
    is_known = isinstance(given, MotionModel) or run.pose is not None
    registers = not is_known and options.register and bool(fieldmap and fieldmap.reference)
    reference = ReferenceVolume(scan, options, screened=options.realign or registers)
    warnings = scan_warnings(reference)
    if isinstance(given, MotionModel):
        found = Coregistration(given.head_to_ref, "estimated", given.field_sign, given.shim)
    elif run.pose is not None:
        found = Coregistration(run.pose, "estimated")
    elif registers:
        found = find_pose(reference, run, calibration)
    else:
        found = Coregistration(np.eye(4), "headers")
    result = still_fit(run, reference, found, warnings, calibration)
    if run.t1w and result.has_field and not is_known:
        mutual = run.t1w.with_and_without(reference.image, result.unwarped_reference(), found.pose)
        if registers and is_worse(*mutual):
            result = still_fit(run, reference, without_field(found), warnings, calibration)
        result.t1w_mi = mutual
    if result.has_field:
        warnings += coverage_warnings(scan, result.field.moved(found.pose), result.brain)
    return result


def still_fit(
    run: Run,
    reference: ReferenceVolume,
    found: Coregistration,
    warnings: list[str],
    calibration: ScanFit | None,
) -> ScanFit:
    pose, centre = found.pose, centre_of(reference.image.data, reference.image.affine)
    still = SeriesTransform.still(pose)
    model = MotionModel(still, pose, pose, centre, field_sign=found.sign, shim=found.shim)
    return ScanFit(run, reference, found, model, warnings, calibration)


def without_field(found: Coregistration) -> Coregistration:
    return replace(found, sign=0, shim=np.zeros((4, 4)))


def find_pose(reference: ReferenceVolume, run: Run, calibration: ScanFit | None) -> Coregistration:
    """From the field's own estimate if the scan went into it, and otherwise by registration."""
    fieldmap, scan, image = run.fieldmap, reference.scan, reference.image
    assert fieldmap and fieldmap.reference
    record = fieldmap.record
    if record and not record.trusted:
        return Coregistration(np.eye(4), "headers", sign=0)
    if source := fieldmap.pose_in(scan, reference.candidates):
        index, pose = source
        hertz = fieldmap.hertz.moved(pose).on_grid(image.affine, image.data.shape)
        return Coregistration(np.linalg.solve(reference.motion_to(index, hertz), pose), "estimated")
    # A phase or a map looks nothing like the reference, and real and imaginary parts must not end
    # up in different places.
    is_modulus = scan.other_part or scan.content.kind in (Kind.MAGNITUDE, Kind.DERIVED)
    comparable = image.data.any() and is_modulus
    if calibration:
        start = replace(calibration.coregistration, alignment="estimated", agreements={})
        if not comparable:
            return start
        head = calibration.unwarped_reference().moved(np.linalg.inv(start.pose))
        return coregister_field(fieldmap.hertz, head, image, start)
    if not comparable:
        return Coregistration(np.eye(4), "headers")
    head = Image(finite(fieldmap.reference.first()).clip(0), fieldmap.reference.affine)
    shim, shims = shim_setting(scan.metadata), shims_of(record) if record else []
    is_reshimmed = shim not in shims if shim and shims else None
    return coregister_field(
        fieldmap.hertz, head, image, None, is_reshimmed, fieldmap.reference_is_epi
    )


def aligned_anatomy(
    fit: ScanFit, link: AnatomyLink, earlier: Iterable[ScanFit]
) -> PlacedAnatomy | None:
    """By way of the field's reference, whose contrast is better, if the run is aligned to that."""
    for other in earlier:
        is_m0 = other is fit.calibration and fit.scan.content.suffix == "asl"
        if (is_m0 and fit.model.realigned) or other.scan.name == fit.fitted_with:
            return other.anatomy  # the two are written in one head position
    model, size = fit.model, fit.reference.size
    epi = fit.unwarped_reference().moved(model.head_to_native @ np.linalg.inv(model.head_to_ref))
    if fit.coregistration.is_measured:
        if link.head_to_t1w is None:
            return None
        return place(
            link.anatomy, model.head_to_native @ np.linalg.inv(link.head_to_t1w), epi, size
        )
    brain = brain_mask(epi, size)
    found = link.anatomy.coregistrar(size).search(epi, brain) if brain.any() else None
    return place(link.anatomy, found.motion, epi, size) if found else None


def following(first: ScanFit, scan: Scan) -> ScanFit:
    """The fit of another echo or part."""
    shares = scan.series.count == first.scan.series.count or not first.model.realigned
    run = replace(first.run, motion=first.model)
    result = coregistered(scan, run, first.reference.options, first.calibration)
    result.run = run if shares else replace(run, motion=None)
    result.coregistration = replace(
        result.coregistration, agreements=first.coregistration.agreements
    )
    result.t1w_mi, result.anatomy = first.t1w_mi, first.anatomy
    find_motion([result])
    if shares:
        result.warnings = [*dict.fromkeys(first.warnings + result.warnings)]
        result.table_error = result.table_error or first.table_error
        result.table_doubt = first.table_doubt
    else:
        result.warnings.append(
            f"{scan.name} has {scan.series.count} volumes and {first.scan.name} has "
            f"{first.scan.series.count}, so they cannot share one estimate of the motion."
        )
    return result
