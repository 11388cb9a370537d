"""Carrying a field to another scan, in which the head may lie differently."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..space.image import EpiImage, Image
from ..space.types import Array
from ..unwarp.resampling import Unwarper
from .rigid import RigidRegistration

ROUNDS = 3
# A fit that the headers match this closely changes nothing, so there is nothing to report.
TIE = 0.002
# Under this correlation the contrasts differ, as in VASO, and it can lead a fit far astray.
LIKE_CONTRAST = 0.5
# So mutual information must not fall by more than a tenth or, for unlike contrasts, must rise.
MIN_INFORMATION = {True: 0.9, False: 1.2}
# As a share of the object: about 0.5 mm. A position that is known is not given up for less.
NEGLIGIBLE_DISPLACEMENT = 0.003


@dataclass(frozen=True)
class Coregistration:
    """Where the field's head is in a target, as a map between world points.

    ``agreement`` is that of the corrected target with the field's reference. The other two are
    what the opposite field and no field would give, if the contrasts allow that to be with_status.
    ``alignment`` is ``registered``; ``headers`` or ``estimated``, where the start was as good; or
    ``rejected``, where it was better.
    """

    motion: Array
    alignment: str
    agreement: float | None = None
    agreement_negated: float | None = None
    agreement_uncorrected: float | None = None


def coregister_field(
    field: Image, reference: Image, target: EpiImage, known: Array | None = None
) -> Coregistration:
    """Register the field's undistorted reference to a distorted target.

    The target is corrected with the field where it is thought to be, then aligned, in rotations.
    The start is the headers' alignment, or the ``known`` one of a scan that was made just before.
    """
    registration, start = RigidRegistration(reference), np.eye(4) if known is None else known

    def corrected(motion: Array, sign: float = 1) -> Image:
        if not sign:
            return target
        hertz = field.moved(motion).on_grid(target.affine, target.data.shape)
        return Image(Unwarper(sign * hertz, target.encoding)(target.data), target.affine)

    def refitted(motion: Array, sign: float = 1, finest_only: bool = True) -> Array:
        return registration.align(corrected(motion, sign), motion, finest_only)

    at_start = corrected(start)
    motion = registration.align(at_start, start)
    for _ in range(ROUNDS - 1):
        motion = refitted(motion)
    found, found_information = registration.agreement(corrected(motion), motion)
    kept, kept_information = registration.agreement(at_start, start)
    displacement = registration.displacement(np.linalg.solve(start, motion)) / registration.size

    astray = found_information < MIN_INFORMATION[found > LIKE_CONTRAST] * kept_information
    if known is not None and (astray or found < kept or displacement < NEGLIGIBLE_DISPLACEMENT):
        result = Coregistration(start, "estimated", kept)
    elif astray or found < kept:
        far = astray and displacement > NEGLIGIBLE_DISPLACEMENT
        result = Coregistration(start, "rejected" if far or found < kept - TIE else "headers", kept)
    else:
        result = Coregistration(motion, "registered", found)

    def other(sign: float) -> float:
        better = refitted(result.motion, sign, finest_only=False)
        return registration.agreement(corrected(better, sign), better)[0]

    negated, plain = other(-1), other(0)
    if max(negated, plain, found) < LIKE_CONTRAST or (
        astray and displacement > NEGLIGIBLE_DISPLACEMENT
    ):
        return result
    return replace(result, agreement_negated=negated, agreement_uncorrected=plain)
