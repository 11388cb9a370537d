"""Realigning coregistered scans: time series each by itself, and diffusion series together."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..core.registration.contrast import register_contrasts
from ..errors import SucorError
from ..io.kinds import Kind
from ..io.motion import as_motions, as_parameters
from ..io.scans import Scan
from ..motion.bold.series import realign
from ..motion.dwi.series import DiffusionScan, fit_together
from ..motion.dwi.volumes import GradientTableError, lacks_signs
from ..motion.model import MotionModel
from ..transforms.series import SeriesTransform
from .scan_fit import ScanFit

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
    counts = {len(model.transform.head_to_slices), scan.series.count}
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
    (motions, unregistered), series = found, fit.scan.series
    native, native_to_ref = fit.coregistration.pose, np.eye(4)
    if fit.calibration and fit.scan.content.suffix == "asl":
        # Perfusion is a ratio to the M0, so the two must come out in one position.
        native = fit.calibration.model.head_to_native
        images = fit.calibration.unwarped_reference(), fit.unwarped_reference()
        native_to_ref = register_contrasts(*images)[0]
    if table is None:
        # Rounded as its table will be, so that the table gives another echo the very same.
        motions = as_motions(as_parameters(np.array(motions) @ native_to_ref, series), series)
    transform = SeriesTransform((np.array(motions) @ native)[:, None])
    fit.model = MotionModel(
        transform, native_to_ref @ native, native, fit.model.centre, unregistered
    )


def realign_diffusion(fits: Sequence[ScanFit]) -> None:
    groups: list[list[tuple[ScanFit, DiffusionScan]]] = []
    for each in fits:
        if scan := as_diffusion_scan(each):
            home = next((group for group in groups if cover_alike(group[0][0], each)), None)
            home.append((each, scan)) if home else groups.append([(each, scan)])
    for group in groups:
        realign_together(*zip(*group, strict=True))


def cover_alike(first: ScanFit, second: ScanFit) -> bool:
    """Whether each run holds most of the other's brain. A joint fit sees only what all hold."""

    def share(brain: ScanFit, box: ScanFit) -> float:
        motion = brain.coregistration.pose @ np.linalg.inv(box.coregistration.pose)
        covered = box.reference.image.moved(motion).covers(
            brain.scan.grid.affine, brain.brain.shape
        )
        return float(covered[brain.brain].mean())

    return min(share(first, second), share(second, first)) > MIN_SHARED_BRAIN


def realign_together(fits: Sequence[ScanFit], scans: Sequence[DiffusionScan]) -> None:
    poses = [each.coregistration.pose for each in fits]
    results = fit_together(scans, [each.field for each in fits], poses, fits[0].run.freedom)
    for each, scan, result in zip(fits, scans, results, strict=True):
        head_to_ref = result.transform.head_to_volume[scan.reference_index]
        each.model = MotionModel(
            result.transform, head_to_ref, poses[0], fits[0].model.centre, [], result.outliers
        )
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


def as_diffusion_scan(fit: ScanFit) -> DiffusionScan | None:
    """None for a DWI that cannot be realigned. Its fit then says why."""
    scan, why = fit.scan, ""
    if not fit.reference.options.realign:
        why = "a DWI needs its eddy currents modelled too, which no table holds. Use --realign"
    elif scan.content.kind is not Kind.MAGNITUDE:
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
