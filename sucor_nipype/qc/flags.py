"""The QC status of an estimate: pass, or check, with reasons in plain words."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from math import inf

from ..io.record import Flag, Record, TargetRecord
from .runs import diffusion_notes, motion_notes, run_flags

# Chosen on simulated cases. A right field in a noisy or lossy pair keeps within both.
MIN_DETAIL_NCC, MAX_UNEQUAL_PERCENT = 0.5, 8.0
# Pairs that truly leave half of their error are predicted to leave more than this.
MAX_SHARE_LEFT = {"refined": 0.36, "ot": 0.43}
# In voxels. Transport may be wrong in a small part that matters, and right around it.
MAX_TRANSPORT_GAP = 0.6
# Ordinary pairs stay under 0.8, and fat that moves the field by some Hz gives over 0.9.
MAX_DOUBLE_IMAGE_PERCENT = 0.87
MAX_FEATURELESS_PERCENT, MAX_UNSUPPORTED_PERCENT = 40.0, 90.0
# The right axis stays under 1.25, unless the head slid far, and then the fit is good.
MAX_AXIS_MISMATCH, GOOD_DETAIL_NCC = 1.4, 0.93
MAX_MOTION_PER_SIZE = 0.03
MAX_FOLDED_PERCENT = 0.25
MIN_FIELD_SPREAD_HZ = 3.0
MIN_TARGET_AGREEMENT = 0.4
SWAP_MARGIN = 0.01
# A raw gradient echo gains as little as 0.01 from its field, and loses 0.07 from a second one.
UNDISTORTED_MARGIN = 0.025
MAX_T1W_LOSS = 0.03
# Sideways misfit is a share of the object, for an NCC of 1. Other heads have 0.005 or more.
MIN_ANATOMY_NCC, MAX_SIDEWAYS = 0.3, 0.0042
# Whatever the NCC, the right head stays under this misfit, and another one is over it.
OTHER_SHAPE, UNRELATED_NCC = 0.0026, 0.2
MIN_AIR_STRENGTH, MAX_UNGUIDED_PERCENT = -0.3, 20.0


def with_status(record: Record) -> Record:
    """The record with its flags, notes and status brought up to date."""
    flags = [*anatomy_flags(record)] if record.anatomy else [*pair_flags(record)]
    flags += [Flag("source_in_doubt", scan.doubt) for scan in record.scans if scan.doubt]
    for target in record.targets:
        flags += target_flags(record, target)
    return replace(record, flags=flags, notes=[*notes(record)], status="check" if flags else "pass")


def notes(record: Record) -> Iterator[Flag]:
    """Facts about the scans, which ask nothing of anyone."""
    if record.anatomy:
        yield Flag(
            "from_anatomy",
            f"The field comes from one scan and {record.anatomy}, which is weaker than a pair: "
            "expect a third to a half of the distortion to be left. Its constant part is unknown, "
            "and is set to 0. A wrong polarity gives the same image, with the wrong sign in Hz.",
        )
    if (folded := record.measures.folded_percent or 0) > MAX_FOLDED_PERCENT:
        yield Flag(
            "folds",
            f"In {folded:.1f} % of the brain the distortion is so steep that signal folds over, "
            "and cannot be put back.",
        )
    for target in record.targets:
        yield from motion_notes(target, record.measures.object_size_mm or 0)
        yield from diffusion_notes(target)
        if (folded := target.folded_percent or 0) > MAX_FOLDED_PERCENT:
            yield Flag(
                "folds", f"In {target.name}, signal folds over in {folded:.1f} % of the brain."
            )


def shims_of(record: Record) -> list[list[float]]:
    """An undistorted image does not feel its shim."""
    return [s.shim_setting for s in record.scans if s.shim_setting and s.total_readout_time]


def field_flags(record: Record) -> Iterator[Flag]:
    """Pair NCC is no judge: noise lowers it, and lost signal lets a wrong field raise it."""
    detail, unequal = (
        record.measures.detail_ncc_after or 0,
        record.measures.unconserved_percent or 0,
    )
    if detail < MIN_DETAIL_NCC or (record.signal_conserved and unequal > MAX_UNEQUAL_PERCENT):
        yield Flag(
            "pair_disagrees",
            f"The scans still disagree after correction (detail correlation {detail:.2f}, "
            f"unequal signal in {unequal:.0f} %). "
            "Look for motion within a scan, unlike contrast, a wrong PE axis, or a scan that is "
            "stored flipped.",
        )
    if cause := next(causes_of_uncertainty(record), None):
        yield Flag("field_uncertain", cause)


def causes_of_uncertainty(record: Record) -> Iterator[str]:
    measures, conserved = record.measures, record.signal_conserved is not False
    fits_well = conserved and (measures.detail_ncc_after or 0) > GOOD_DETAIL_NCC
    if not fits_well and (measures.axis_mismatch or 0) > MAX_AXIS_MISMATCH:
        yield (
            "The scans look displaced along another axis than the stated one. Check that the PE "
            "axis is right."
        )
    if record.method == "ot" and not conserved:
        yield (
            "The scans do not hold the same signal, and transport takes what one has lost for "
            "displacement. Use the method 'refined'."
        )
    if (poor := measures.poor_support_percent or 0) > MAX_UNSUPPORTED_PERCENT:
        yield f"The data hardly support the field in {poor:.0f} % of the brain. Look at the scans."
    if not conserved and (bare := measures.featureless_percent or 0) > MAX_FEATURELESS_PERCENT:
        yield (
            f"The scans do not hold the same signal, and {bare:.0f} % of the object shows no "
            "detail to match in its place. A spin-echo pair would settle the field there."
        )
    if record.method == "ot" and (gap := measures.rough_gap_voxels or 0) > MAX_TRANSPORT_GAP:
        yield f"The field is thought to be {gap:.1f} voxels off. Use the method 'refined'."
    if (left := measures.foreseen_share_left or 0) > MAX_SHARE_LEFT[record.method]:
        remedy = (
            "Use the method 'refined'."
            if record.method == "ot"
            else "Check the PE axis, and that neither scan is of another head or stored flipped."
        )
        yield f"About {min(left, 1):.0%} of the distortion is thought to be left. {remedy}"


def pair_flags(record: Record) -> Iterator[Flag]:
    measures = record.measures
    yield from field_flags(record)
    if (displacement := measures.motion_mm or 0) > MAX_MOTION_PER_SIZE * (
        measures.object_size_mm or 0
    ):
        yield Flag(
            "large_motion",
            f"The head moved {displacement:.1f} mm between the scans. That was allowed for, but so "
            "large a movement also changes the field itself.",
        )
    if (measures.double_image_percent or 0) > MAX_DOUBLE_IMAGE_PERCENT:
        yield Flag(
            "double_image",
            "Some signal lies on opposite sides of the object in the two scans, and may have bent "
            "the field. Look for fat that was not suppressed.",
        )
    if len({tuple(shim) for shim in shims_of(record)}) > 1:
        yield Flag(
            "shim_differs",
            "The scans of this estimate were acquired with different shim settings, so the field "
            "is right for neither. Use scans that share a shim.",
        )
    if (spread := measures.field_spread_hz or 0) < MIN_FIELD_SPREAD_HZ:
        yield Flag(
            "same_polarity",
            f"The scans are distorted alike (the field varies by only {spread:.1f} Hz). They "
            "probably have one polarity, although they are labelled as opposite.",
        )
    if record.t1w_registered is False:
        yield Flag(
            "registration_failed", "The T1w could not be aligned, so its measures are left out."
        )


def anatomy_flags(record: Record) -> Iterator[Flag]:
    measures = record.measures
    ncc = measures.anatomy_likeness or 0
    sideways = (measures.sideways_mm or 0) / (measures.object_size_mm or 1)
    unconfirmed = ncc < MIN_ANATOMY_NCC or sideways > MAX_SIDEWAYS * ncc
    if measures.sideways_mm is None:
        yield Flag(
            "field_uncertain",
            f"The scan has too few slices to confirm its place in {record.anatomy}, or the field's "
            "sign. Look at the two.",
        )
    elif unconfirmed and (sideways > OTHER_SHAPE or ncc < UNRELATED_NCC):
        yield Flag(
            "anatomy_differs",
            f"{record.anatomy} and the scan differ in ways that no field explains (detail "
            f"correlation {ncc:.2f}, shape {measures.sideways_mm:.1f} mm). It may be of another "
            "head, or badly aligned, and the field is then wrong. Look at the two.",
        )
    elif unconfirmed:
        yield Flag(
            "field_uncertain",
            f"{record.anatomy} has the shape of the scan's head, but the two share little detail "
            f"(correlation {ncc:.2f}), so the field rests mostly on outlines. Look at the result.",
        )
    elif (measures.air_strength or 0) < MIN_AIR_STRENGTH:
        yield Flag(
            "labels_swapped",
            "The field has the opposite sign to that which the head's air would cause. The "
            "corrected image is right all the same, but check PhaseEncodingDirection before "
            "using the field for anything else.",
        )
    if (unmeasured := measures.unmeasured_percent or 0) > MAX_UNGUIDED_PERCENT:
        yield Flag(
            "field_uncertain",
            f"In {unmeasured:.0f} % of the brain, the scan or {record.anatomy} holds no "
            "measurement. Give an anatomical image of the whole head.",
        )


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


def target_flags(record: Record, target: TargetRecord) -> Iterator[Flag]:
    yield from coregistration_flags(target)
    yield from run_flags(target, record.measures.object_size_mm or inf)
    name = target.name
    before, after = target.t1w_mi_before, target.t1w_mi_after
    if before and after and after < before * (1 - MAX_T1W_LOSS):
        yield Flag(
            "t1w_worse",
            f"{name} agrees less with the T1w after correction (mutual information {after:.3f}, "
            f"from {before:.3f}). Check the directions and the readout times.",
        )
    yield from shim_flags(record, name, target.shim_setting)


def shim_flags(record: Record, name: str, shim: list[float] | None) -> Iterator[Flag]:
    """For a scan that the field is to correct."""
    if shim and (shims := shims_of(record)) and shim not in shims:
        yield Flag(
            "shim_differs",
            f"{name} was acquired with other shim settings than the pair, so its field differs "
            "from the estimate by a smooth term.",
        )
