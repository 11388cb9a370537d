"""Realigning coregistered scans: time series each by itself, and diffusion series together."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..core.registration.contrast import register_contrasts
from ..core.registration.epi import EpiRegistration
from ..core.space.rigid import in_other_frame
from ..core.space.types import Array
from ..core.tissue.missing_data import finite
from ..errors import SucorError
from ..io.kinds import Kind
from ..io.motion import as_motions, as_parameters, poses_path
from ..io.scans import Scan
from ..io.slices import slice_order
from ..motion.bold.refinement import field_slopes
from ..motion.bold.series import realign
from ..motion.dwi.series import DiffusionScan, fit_together
from ..motion.dwi.volumes import GradientTableError, lacks_signs
from ..motion.model import MotionModel, read_model
from ..transforms.series import SeriesTransform, WithinVolumes
from .scan_fit import ScanFit
from .signal_measures import like_reference

MIN_SHARED_BRAIN = 0.7


def find_motion(fits: Sequence[ScanFit]) -> None:
    """Give each series that is to be realigned its model."""
    diffusion = []
    for each in fits:
        scan, given = each.scan, each.run.motion
        each.table_error = scan.bad_table
        if isinstance(given, MotionModel):
            each.model = checked_model(given, scan)
        elif not (each.reference.options.realign or given):
            continue
        elif scan.is_diffusion and (scan.series.count > 1 or scan.bvecs is not None):
            diffusion.append(each)
        elif scan.series.count > 1:
            realign_time_series(each, given)
    if sum(each.scan.series.count for each in diffusion) > 1:
        realign_diffusion(diffusion)


def checked_model(model: MotionModel, scan: Scan) -> MotionModel:
    counts = {len(model.transform.head_to_volume), scan.series.count}
    slices = scan.series.shape[model.transform.slice_axis or 0]
    if model.realigned and (
        len(counts) > 1 or (model.outliers and model.outliers.mask.shape[1] != slices)
    ):
        remedy = "Give that of another echo or part of this run"
        raise SucorError(scan.series.name, "has another shape than its series transform", remedy)
    return model


def realign_time_series(fit: ScanFit, table: Path | None) -> None:
    if (found := realign(fit.reference, fit.field_in_ref, table, fit.warnings)) is None:
        return
    (motions, unregistered, torn, unmeasured), scan, series = found, fit.scan, fit.scan.series
    native, native_to_ref = fit.coregistration.pose, np.eye(4)
    if fit.calibration and fit.scan.content.suffix == "asl":
        # Perfusion is a ratio to the M0, so the two must come out in one position.
        native = fit.calibration.model.head_to_native
        images = fit.calibration.unwarped_reference(), fit.unwarped_reference()
        native_to_ref = register_contrasts(*images)[0]
    if table is None:
        # Rounded as its table will be, so that the table gives another echo the very same.
        motions = as_motions(as_parameters(np.array(motions) @ native_to_ref, series), series)
    transform, head_to_ref = SeriesTransform(np.array(motions) @ native), native_to_ref @ native
    if table is None and (order := slice_order(series, scan.metadata, scan.encoding.axis)):
        parameters = np.zeros((series.count, order[1].max() + 1, 6), np.float32)
        for index, rows in torn.items():
            parameters[index] = in_other_frame(rows, head_to_ref)
        within = WithinVolumes(order[1], parameters)
        transform = replace(transform, slice_axis=order[0], within=within)
    if table and poses_path(table).is_file():
        transform = with_detail_of(
            checked_model(read_model(poses_path(table)), scan), transform, native
        )
    elif scan.has_pe_axis and scan.content.kind is Kind.MAGNITUDE:
        alike = np.setdiff1d(np.flatnonzero(like_reference(fit)), [*unregistered, *unmeasured])
        slopes = field_slopes(scan, alike, transform, fit.field, head_to_ref, fit.reference.size)
        transform = replace(transform, slopes=slopes)
    fit.model = replace(
        fit.model,
        transform=transform,
        head_to_ref=head_to_ref,
        head_to_native=native,
        unregistered=unregistered,
        unmeasured=[*unmeasured],
    )


def with_detail_of(
    other: MotionModel, transform: SeriesTransform, native: Array
) -> SeriesTransform:
    """With another echo's poses of the slices, and its change of the field."""
    within, slopes = other.transform.within, other.transform.slopes
    to_other = np.linalg.solve(other.head_to_native, native)
    return replace(
        transform,
        slice_axis=other.transform.slice_axis,
        within=within and replace(within, parameters=in_other_frame(within.parameters, to_other)),
        slopes=slopes and slopes.in_other_frame(to_other),
    )


def realign_diffusion(fits: Sequence[ScanFit]) -> None:
    """Runs are fitted together if each holds most of the other's brain, and else by themselves."""
    groups: list[list[tuple[ScanFit, DiffusionScan, Array]]] = []
    for each in fits:
        if (scan := as_diffusion_scan(each)) is None:
            continue
        for group in groups:
            first = group[0][0]
            motion = motion_between(first, each)
            covered = (
                share_held(first, each, motion),
                share_held(each, first, np.linalg.inv(motion)),
            )
            if min(covered) > MIN_SHARED_BRAIN:
                group.append((each, scan, np.linalg.solve(motion, each.coregistration.pose)))
                break
        else:
            groups.append([(each, scan, each.coregistration.pose)])
    for group in groups:
        realign_together(*zip(*group, strict=True))


def motion_between(first: ScanFit, second: ScanFit) -> Array:
    """From the head in one scan's reference volume to that in another's."""
    paths = [each.run.fieldmap.path if each.run.fieldmap else None for each in (first, second)]
    if second.run.pose is not None or (paths[0] and paths[0] == paths[1]):
        return second.coregistration.pose @ np.linalg.inv(first.coregistration.pose)
    return EpiRegistration(first.unwarped_reference()).align(second.unwarped_reference())


def share_held(brain: ScanFit, box: ScanFit, motion: Array) -> float:
    """The share of one scan's brain that a ``motion`` takes into another's field of view."""
    covered = box.reference.image.covers(motion @ brain.scan.grid.affine, brain.brain.shape)
    return float(covered[brain.brain].mean())


def realign_together(
    fits: Sequence[ScanFit], scans: Sequence[DiffusionScan], natives: Sequence[Array]
) -> None:
    """``natives`` take each run's head to the first one's reference volume."""
    poses = [each.coregistration.pose for each in fits]
    # Eddy currents displace along the PE axis, so without one only motion is fitted.
    terms = fits[0].run.terms
    if not all(each.scan.has_pe_axis for each in fits):
        terms = replace(terms, degrees_of_freedom=6, field_slopes=False)
    results = fit_together(scans, [each.field for each in fits], natives, poses, terms)
    for each, scan, native, result in zip(fits, scans, natives, results, strict=True):
        head_to_ref = result.transform.head_to_volume[scan.reference_index]
        each.model = replace(
            each.model,
            transform=result.transform,
            head_to_ref=head_to_ref,
            head_to_native=native,
            centre=fits[0].model.centre,
            outliers=result.outliers,
        )
        each.fitted_with = fits[0].scan.name
        name = each.scan.name
        if scan.table.weighted.any() and not result.outliers.screened:
            each.warnings.append(
                f"{name} has too few gradient directions, so outlier replacement was left out, "
                "and the rest is less exact."
            )
        if result.unlike:
            each.warnings.append(
                f"{name}: volumes {', '.join(map(str, result.unlike))} (from 0) are unlike the "
                "others of their b-value, as noise scans, derived maps and other encodings are. "
                "They were kept as they are: leave them out of a model that does not expect them."
            )
        if result.mirrored:
            each.table_doubt = (
                f"The images of {name} fit the first DWI run's only with one axis of their "
                "gradient table reversed. One of the two tables is wrong: check both, as by "
                "dwigradcheck."
            )
        elif each.scan.bvecs is not None and lacks_signs(each.scan.bvecs):
            each.table_doubt = (
                f"No b-vector of {name} has a negative part, so they seem to have lost their "
                "signs, and its tensors would be wrong. Convert it again."
            )


def is_phase_corrected(fit: ScanFit) -> bool:
    """Whether it is a real part that holds all the signal, so that only its noise is negative."""
    if fit.scan.content.kind is not Kind.COMPONENT:
        return False
    return all(v.sum() > 0.5 * np.abs(v).sum() for v in map(finite, fit.scan.series.volumes()))


def as_diffusion_scan(fit: ScanFit) -> DiffusionScan | None:
    """None for a DWI that cannot be realigned. Its fit then says why."""
    scan, why = fit.scan, ""
    if not fit.reference.options.realign:
        why = "a DWI needs its eddy currents modelled too, which no table holds. Use --realign"
    elif not (scan.content.kind is Kind.MAGNITUDE or scan.other_part or is_phase_corrected(fit)):
        why = f"it is {scan.content.kind.value}"
    elif not fit.reference.image.data.any():
        why = "its b=0 is blank"
    if why:
        fit.warnings.append(f"{scan.name} was not realigned: {why}.")
        return None
    try:
        return DiffusionScan(fit.reference)
    except GradientTableError as error:
        fit.table_error = error
        return None
