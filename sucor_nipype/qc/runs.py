"""Flags and notes on a corrected scan: how its field fitted it, and what happened within it."""

from __future__ import annotations

from collections.abc import Iterator

from ..io.motion import HEAD_RADIUS_MM
from ..io.record import Flag, Record, TargetRecord

# fMRIPrep's limit on framewise displacement.
MAX_DISPLACEMENT_MM = 0.5
# As shares of the object: about 1 mm and 10 mm in an adult.
NOTABLE_MOTION, GROSS_MOTION = 0.006, 0.06
MAX_MEAN_DISPLACEMENT_MM, MAX_UNREGISTERED_SHARE = 1.0, 0.05
# Replacement keeps tensors right until about a tenth of the slices is lost (Andersson et al.,
# 2016).
MAX_OUTLIER_PERCENT = 10.0
MAX_FOLDED_PERCENT = 0.25
MIN_TARGET_AGREEMENT = 0.4
MAX_T1W_LOSS = 0.03
# How far a region's signal may stray, in percent. A restless head makes it stray by about 2.5 in a
# time series; and in a DWI, anisotropy by up to 14.
MAX_INSTABILITY, MAX_DWI_INSTABILITY = 10, 35
# Under these, a run is little but noise.
MIN_TSNR, MIN_NEIGHBOUR_CORRELATION = 5, 0.2


def head_radius(size: float) -> float:
    """Where a rotation is measured: at Power's 50 mm, unless the head is smaller than that."""
    return min(HEAD_RADIUS_MM, size / 2)


def with_flags(target: TargetRecord, size: float, field: Record | None) -> TargetRecord:
    """A scan's record with its flags and notes. ``size`` is the head's diameter in mm."""
    flags = [*field_flags(target, field), *coregistration_flags(target), *run_flags(target, size)]
    flags += signal_flags(target)
    if field and target.field_sign and target.agreement_negated is None:  # no shim was fitted
        flags += shim_flags(field, target.name, target.shim_setting)
    notes = [
        *motion_notes(target, size),
        *diffusion_notes(target),
        *fold_notes(target),
        *field_notes(target),
    ]
    return target.replace(flags=flags, notes=notes)


def is_worse(before: float | None, after: float | None) -> bool:
    """Whether a scan's mutual information with the T1w has clearly fallen."""
    return bool(before and after and after < before * (1 - MAX_T1W_LOSS))


def field_flags(target: TargetRecord, field: Record | None) -> Iterator[Flag]:
    """What was done where the evidence spoke against the field as it was stated."""
    name, before, after = target.name, target.t1w_mi_before, target.t1w_mi_after
    insist = "--no-register applies the field as stated."
    if is_worse(before, after):
        done = "" if target.field_sign else f" So it was written with no field. {insist}"
        yield Flag(
            "t1w_worse",
            f"The field makes {name} agree less with the T1w (mutual information {after:.3f}, "
            f"from {before:.3f}). Check the directions and the readout times.{done}",
        )
    elif not target.field_sign and field and not field.trusted:
        yield Flag(
            "field_left_out",
            f"The field for {name} failed its own checks, so it was written with none. {insist}",
        )
    elif not target.field_sign:
        yield Flag(
            "already_corrected",
            f"{name} fits the field's reference clearly better with no field, so it was written "
            "with none. Unless the scanner had corrected it, check its direction and readout "
            f"time. {insist}",
        )
    elif target.field_sign < 0 and target.phase_encoding_direction:
        is_map = field and field.kind == "gre"
        other = "the sign of the map's phase" if is_map else "that of both scans of the pair"
        yield Flag(
            "labels_swapped",
            f"{name} fits clearly better with the opposite field, so that was applied. Its "
            f"PhaseEncodingDirection is reversed, or {other}: mend it before other programs use "
            f"them. {insist}",
        )


def unfitted_field_flags(name: str, why_none: str | None) -> list[Flag]:
    return [Flag("field_left_out", f"{name} has no field, since {why_none}")] if why_none else []


def coregistration_flags(target: TargetRecord) -> Iterator[Flag]:
    name, agreements = (
        target.name,
        (target.agreement, target.agreement_negated, target.agreement_uncorrected),
    )
    agreement = max((value for value in agreements if value is not None), default=1)
    if target.t1w_registered is False:
        yield Flag(
            "registration_failed",
            f"{name} could not be aligned with the T1w, which may be of another head, or mirrored. "
            "So it has no tissue confounds, and nothing in the T1w's space.",
        )
    if target.alignment == "rejected":
        yield Flag(
            "registration_failed",
            f"Registering the field to {name} was worse than the headers' alignment, "
            "which was kept. That is right unless the head had moved since the field's scans.",
        )
    elif target.alignment == "registered" and agreement < MIN_TARGET_AGREEMENT:
        yield Flag(
            "registration_failed",
            f"{name} hardly resembles the field's reference after registration "
            f"(correlation {agreement:.2f}), so the field may be misplaced.",
        )


def shims_of(record: Record) -> list[list[float]]:
    """An undistorted image does not show its shim, unless it is a map of the field."""
    scans = (s for s in record.scans if s.total_readout_time or record.kind == "gre")
    return [scan.shim_setting for scan in scans if scan.shim_setting]


def shim_flags(record: Record, name: str, shim: list[float] | None) -> Iterator[Flag]:
    """For a scan that the field is to correct."""
    if shim and (shims := shims_of(record)) and shim not in shims:
        yield Flag(
            "shim_differs",
            f"{name} was acquired with other shim settings than its field, and the difference "
            "could not be fitted. Expect a smooth error.",
        )


def field_notes(target: TargetRecord) -> Iterator[Flag]:
    if target.field_kind == "none" and target.field_sign:
        yield Flag(
            "no_field", f"{target.name} has no field, so its susceptibility distortion remains."
        )
    if target.shim_change_mm:
        yield Flag(
            "shim_fitted",
            f"{target.name} was shimmed otherwise than its field. The difference, "
            f"{target.shim_change_mm:.1f} mm RMS, was fitted and corrected. Other programs that "
            "take up the field, such as fMRIPrep, leave it.",
        )


def fold_notes(target: TargetRecord) -> Iterator[Flag]:
    if (folded := target.folded_percent or 0) > MAX_FOLDED_PERCENT:
        yield Flag("folds", f"In {target.name}, signal folds over in {folded:.1f} % of the brain.")


def run_flags(target: TargetRecord, size: float) -> Iterator[Flag]:
    name, furthest = target.name, target.run_motion_mm or 0
    # A DWI's volumes are seconds apart, so its steps are larger at the same speed.
    step = max(target.framewise_displacement_mm or 0, target.within_volume_mm or 0)
    restless = step / (3 if target.diffusion else 1)
    if furthest > GROSS_MOTION * size:
        yield Flag(
            "gross_motion",
            f"In {name} the head went {furthest:.0f} mm from its place. So large a motion changes "
            "the field and the signal, which realignment cannot undo. Consider leaving it out.",
        )
    elif restless > MAX_MEAN_DISPLACEMENT_MM * head_radius(size) / HEAD_RADIUS_MM:
        yield Flag(
            "gross_motion",
            f"In {name} the head moved {step:.1f} mm within each volume or from one "
            "to the next, on average. Consider leaving it out.",
        )
    if (lost := len(target.unregistered_volumes)) > MAX_UNREGISTERED_SHARE * (target.volumes or 0):
        yield Flag(
            "volumes_unregistered",
            f"{lost} of the {target.volumes} volumes of {name} could not be registered. Look at "
            "them, and censor them.",
        )
    if target.diffusion and target.diffusion.outlier_percent > MAX_OUTLIER_PERCENT:
        yield Flag(
            "too_many_outliers",
            f"{target.diffusion.outlier_percent:.0f} % of the slices of {name} were outliers, "
            "which is too many to predict from the rest. Consider leaving it out.",
        )
    lost_slices = target.diffusion.irreplaceable_slices if target.diffusion else []
    if spoilt := [str(index) for index, slices in enumerate(lost_slices) if slices]:
        yield Flag(
            "slices_lost",
            f"In {name}, slices of volume {', '.join(spoilt)} (from 0) lost signal, and too few "
            "volumes are like it to replace them. Whatever is fitted to those slices is wrong.",
        )
    if target.table_fault:
        yield Flag("gradient_table", target.table_fault)


def signal_flags(target: TargetRecord) -> Iterator[Flag]:
    name, strays = target.name, target.instability_percent or 0
    if strays > (MAX_DWI_INSTABILITY if target.diffusion else MAX_INSTABILITY):
        yield Flag(
            "signal_unstable",
            f"In {name} the signal of whole regions strays by {strays:.0f} %, as when a coil "
            "fails. Look at its figures, and consider leaving it out.",
        )
    elif (target.tsnr or MIN_TSNR) < MIN_TSNR or (
        target.neighbour_correlation or 1
    ) < MIN_NEIGHBOUR_CORRELATION:
        yield Flag("signal_unstable", f"{name} is little but noise. Consider leaving it out.")


def motion_notes(target: TargetRecord, size: float) -> Iterator[Flag]:
    furthest = target.run_motion_mm or 0
    if furthest > NOTABLE_MOTION * size and target.framewise_displacement_mm is None:
        yield Flag(
            "run_moved",
            f"In {target.name} the head went {furthest:.1f} mm from where it mostly is, and the "
            "field stayed there. Unless fMRIPrep applies the field, --realign does better.",
        )


def diffusion_notes(target: TargetRecord) -> Iterator[Flag]:
    if target.diffusion_weighted and not (target.diffusion or target.table_fault):
        yield Flag(
            "eddy_currents_remain",
            f"In {target.name}, eddy currents and head motion remain, and can leave its volumes "
            "some mm apart. --realign corrects them, from the raw series.",
        )
