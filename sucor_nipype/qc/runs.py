"""Flags and notes on what happened within a run."""

from __future__ import annotations

from collections.abc import Iterator

from ..io.record import Flag, TargetRecord

# fMRIPrep's limit on framewise displacement.
MAX_DISPLACEMENT_MM = 0.5
# As shares of the object: about 1 mm and 10 mm in an adult.
NOTABLE_MOTION, GROSS_MOTION = 0.006, 0.06
MAX_MEAN_DISPLACEMENT_MM, MAX_UNREGISTERED_SHARE = 1.0, 0.05
# Replacement keeps tensors right until about a tenth of the slices is lost (Andersson et al.,
# 2016).
MAX_OUTLIER_PERCENT = 10.0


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
            f"{target.diffusion.outlier_percent:.0f} % of the slices of {name} had lost signal, "
            "which is too many to predict from the rest. Consider leaving it out.",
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
