"""Flags and notes on a corrected scan: how its field fitted it, and what happened within it."""

from __future__ import annotations

from collections.abc import Iterator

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
SWAP_MARGIN = 0.01
# A raw gradient echo gains as little as 0.01 from its field, and loses 0.07 from a second one.
UNDISTORTED_MARGIN = 0.025
MAX_T1W_LOSS = 0.03


def with_flags(target: TargetRecord, size: float, field: Record | None) -> TargetRecord:
    """A scan's record with its flags and notes. ``size`` is the head's diameter in mm."""
    flags = [*coregistration_flags(target), *run_flags(target, size), *t1w_flags(target)]
    if field:
        flags += shim_flags(field, target.name, target.shim_setting)
    notes = [*motion_notes(target, size), *diffusion_notes(target), *fold_notes(target)]
    return target.replace(flags=flags, notes=notes)


def coregistration_flags(target: TargetRecord) -> Iterator[Flag]:
    name = target.name
    agreement, negated = target.agreement or 0, target.agreement_negated or 0
    plain = target.agreement_uncorrected or 0
    undistorted = plain > max(agreement + UNDISTORTED_MARGIN, negated, MIN_TARGET_AGREEMENT)
    swapped = negated > agreement + SWAP_MARGIN
    if undistorted:
        yield Flag(
            "already_corrected",
            f"{name} fits better with no field (correlation {plain:.2f}) than with it "
            f"({agreement:.2f}). If it was already corrected, use it as it was, since the result "
            "is distorted the other way. If not, check its direction and readout time.",
        )
    elif swapped:
        yield Flag(
            "labels_swapped",
            f"{name} fits better with the opposite field. The PhaseEncodingDirection of both "
            "scans of the pair, or of this scan, is probably reversed, which doubles "
            "its distortion.",
        )
    if target.alignment == "rejected":
        yield Flag(
            "registration_failed",
            f"Registering the field to {name} was worse than the headers' alignment, "
            "which was kept. That is right unless the head had moved since the field's scans.",
        )
    elif target.alignment == "registered" and agreement < MIN_TARGET_AGREEMENT and not swapped:
        yield Flag(
            "registration_failed",
            f"{name} hardly resembles the field's reference after registration "
            f"(correlation {target.agreement:.2f}), so the field may be misplaced.",
        )


def shims_of(record: Record) -> list[list[float]]:
    """An undistorted image does not feel its shim."""
    return [s.shim_setting for s in record.scans if s.shim_setting and s.total_readout_time]


def shim_flags(record: Record, name: str, shim: list[float] | None) -> Iterator[Flag]:
    """For a scan that the field is to correct."""
    if shim and (shims := shims_of(record)) and shim not in shims:
        yield Flag(
            "shim_differs",
            f"{name} was acquired with other shim settings than the pair, so its field differs "
            "from the estimate by a smooth term.",
        )


def t1w_flags(target: TargetRecord) -> Iterator[Flag]:
    before, after = target.t1w_mi_before, target.t1w_mi_after
    if before and after and after < before * (1 - MAX_T1W_LOSS):
        yield Flag(
            "t1w_worse",
            f"{target.name} agrees less with the T1w after correction (mutual information "
            f"{after:.3f}, from {before:.3f}). Check the directions and the readout times.",
        )


def fold_notes(target: TargetRecord) -> Iterator[Flag]:
    if (folded := target.folded_percent or 0) > MAX_FOLDED_PERCENT:
        yield Flag("folds", f"In {target.name}, signal folds over in {folded:.1f} % of the brain.")


def run_flags(target: TargetRecord, size: float) -> Iterator[Flag]:
    name, furthest = target.name, target.run_motion_mm or 0
    # A DWI's volumes are seconds apart, so its steps are larger at the same speed.
    restless = (target.framewise_displacement_mm or 0) / (3 if target.diffusion else 1)
    if furthest > GROSS_MOTION * size:
        yield Flag(
            "gross_motion",
            f"In {name} the head went {furthest:.0f} mm from its place. So large a motion changes "
            "the field and the signal, which realignment cannot undo. Consider leaving it out.",
        )
    elif restless > MAX_MEAN_DISPLACEMENT_MM:
        yield Flag(
            "gross_motion",
            f"In {name} the head moved {target.framewise_displacement_mm:.1f} mm from each volume "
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
