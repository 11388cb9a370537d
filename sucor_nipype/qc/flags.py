"""The QC status of an estimate: pass, or check, with reasons in plain words."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence

from ..io.record import Flag, Record, TargetRecord
from .runs import MAX_FOLDED_PERCENT, shims_of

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
MIN_FIELD_SPREAD_HZ = 3.0
# Sideways misfit is a share of the object, for an NCC of 1. Other heads have 0.005 or more.
MIN_ANATOMY_NCC, MAX_SIDEWAYS = 0.3, 0.0042
# Whatever the NCC, the right head stays under this misfit, and another one is over it.
OTHER_SHAPE, UNRELATED_NCC = 0.0026, 0.2
# No T1w or T2w predicts an EPI scan's detail as well as this.
SAME_IMAGE_NCC = 0.95
MIN_AIR_STRENGTH, MAX_UNGUIDED_PERCENT = -0.3, 20.0


def with_status(record: Record, flags: Iterable[Flag] = (), notes: Iterable[Flag] = ()) -> Record:
    """A record with more flags and notes, and with the status that follows."""
    flags = [*record.flags, *flags]
    status = "check" if flags else "pass"
    return record.replace(flags=flags, notes=[*record.notes, *notes], status=status)


def judged(record: Record, flags: Iterable[Flag], notes: Iterable[Flag] = ()) -> Record:
    """A new estimate's record, with its estimator's flags and those that any field can get."""
    doubts = [Flag("source_in_doubt", scan.doubt) for scan in record.scans if scan.doubt]
    record = with_status(record, [*flags, *doubts], [*notes, *fold_notes(record)])
    # No second scan bears out a field from anatomy, so any doubt about its fit counts against it.
    doubted = any(flag.code in ("anatomy_differs", "field_uncertain") for flag in record.flags)
    return record.replace(trusted=not (doubted if record.anatomy else has_wrong_axis(record)))


def with_targets(record: Record, targets: Sequence[TargetRecord]) -> Record:
    """A field's record, with those of the scans that it corrected."""
    displacements = [t.run_motion_mm for t in targets if t.run_motion_mm is not None]
    steps = [step for t in targets if (step := t.framewise_displacement_mm) is not None]
    measures = record.measures.replace(
        run_motion_mm=max(displacements, default=None),
        framewise_displacement_mm=sum(steps) / len(steps) if steps else None,
    )
    return with_status(
        record.replace(measures=measures, targets=[*targets]),
        (flag for target in targets for flag in target.flags),
        (note for target in targets for note in target.notes),
    )


def fold_notes(record: Record) -> Iterator[Flag]:
    if (folded := record.measures.folded_percent or 0) > MAX_FOLDED_PERCENT:
        yield Flag(
            "folds",
            f"In {folded:.1f} % of the brain the distortion is so steep that signal folds over, "
            "and cannot be put back.",
        )


def anatomy_note(record: Record) -> Flag:
    return Flag(
        "from_anatomy",
        f"The field comes from one scan and {record.anatomy}, which is weaker than a pair: "
        "expect a third to a half of the distortion to be left. Its constant part is unknown, "
        "and is set to 0. A wrong polarity gives the same image, with the wrong sign in Hz.",
    )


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


def has_wrong_axis(record: Record) -> bool:
    measures, conserved = record.measures, record.signal_conserved is not False
    fits_well = conserved and (measures.detail_ncc_after or 0) > GOOD_DETAIL_NCC
    return not fits_well and (measures.axis_mismatch or 0) > MAX_AXIS_MISMATCH


def causes_of_uncertainty(record: Record) -> Iterator[str]:
    measures, conserved = record.measures, record.signal_conserved is not False
    if has_wrong_axis(record):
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
    elif ncc > SAME_IMAGE_NCC:
        yield Flag(
            "anatomy_differs",
            f"{record.anatomy} is so like the scan (detail correlation {ncc:.2f}) that it must be "
            "an EPI image too, with the same distortion. Give a T1w or T2w.",
        )
    elif (measures.air_strength or 0) < MIN_AIR_STRENGTH and not record.scans[0].polarity_assumed:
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
