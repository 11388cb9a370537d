"""Carrying a field to another scan, in which the head may lie differently."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..core.registration import tuning
from ..core.registration.epi import EpiRegistration
from ..core.space.image import EpiImage, Image
from ..core.space.types import Array
from ..transforms.resampling import unwarp


@dataclass(frozen=True)
class Coregistration:
    """The pose of the field's head in a target.

    ``agreement`` is that of the corrected target with the field's reference. The other two are
    what the opposite field and no field would give, if the contrasts allow those to be judged.
    ``alignment`` is ``registered``; ``headers`` or ``estimated``, where the start was as good; or
    ``rejected``, where it was better.
    """

    pose: Array
    alignment: str
    agreement: float | None = None
    agreement_negated: float | None = None
    agreement_uncorrected: float | None = None


def coregister_field(
    field: Image, reference: Image, target: EpiImage, known: Array | None = None
) -> Coregistration:
    """Register the field's undistorted reference to a distorted target.

    The target is corrected with the field where it is thought to be, then aligned, in turns.
    The start is the headers' alignment, or the ``known`` one of a scan that was made just before.

    Parameters
    ----------
    field, reference
        The field in Hz, and an undistorted image of the same head position.
    target
        A distorted volume of the scan.
    known : (4, 4) array, optional
        A position that is known, and is given up only for a clearly better one.

    Returns
    -------
    Coregistration
    """
    registration, start = EpiRegistration(reference), np.eye(4) if known is None else known

    def corrected(motion: Array, sign: float = 1) -> Image:
        if not sign:
            return target
        hertz = field.moved(motion).on_grid(target.affine, target.data.shape)
        return unwarp(target, Image(sign * hertz, target.affine), np.eye(4))

    def refitted(motion: Array, sign: float = 1, finest_only: bool = True) -> Array:
        return registration.align(corrected(motion, sign), motion, finest_only)

    at_start = corrected(start)
    motion = registration.align(at_start, start)
    for _ in range(tuning.ROUNDS - 1):
        motion = refitted(motion)
    found, found_information = registration.agreement(corrected(motion), motion)
    kept, kept_information = registration.agreement(at_start, start)
    displacement = registration.displacement(np.linalg.solve(start, motion)) / registration.size

    astray = (
        found_information < tuning.MIN_INFORMATION[found > tuning.LIKE_CONTRAST] * kept_information
    )
    if known is not None and (
        astray or found < kept or displacement < tuning.NEGLIGIBLE_DISPLACEMENT
    ):
        result = Coregistration(start, "estimated", kept)
    elif astray or found < kept:
        far = astray and displacement > tuning.NEGLIGIBLE_DISPLACEMENT
        result = Coregistration(
            start, "rejected" if far or found < kept - tuning.TIE else "headers", kept
        )
    else:
        result = Coregistration(motion, "registered", found)

    def other(sign: float) -> float:
        better = refitted(result.pose, sign, finest_only=False)
        return registration.agreement(corrected(better, sign), better)[0]

    negated, plain = other(-1), other(0)
    if max(negated, plain, found) < tuning.LIKE_CONTRAST or (
        astray and displacement > tuning.NEGLIGIBLE_DISPLACEMENT
    ):
        return result
    return replace(result, agreement_negated=negated, agreement_uncorrected=plain)
