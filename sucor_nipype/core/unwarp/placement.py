"""Carrying a field to another scan, in which the head may lie differently."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..space.image import EpiImage, Image
from ..space.types import Array
from ..tissue.registration import RigidRegistration
from .resampling import Unwarper

ROUNDS = 3
# A fit that the headers match this closely changes nothing, so there is nothing to report.
TIE = 0.002


@dataclass(frozen=True)
class Placement:
    """Where the field's head is in a target, as a map between world points.

    ``agreement`` is that of the corrected target with the field's reference, and
    the other two are what the opposite field and no field would give. ``alignment`` is
    ``registered``, or ``headers`` where those were as good, or ``rejected`` where they were better.
    """

    motion: Array
    agreement: float
    agreement_negated: float
    agreement_uncorrected: float
    alignment: str


def place_field(field: Image, reference: Image, target: EpiImage) -> Placement:
    """Register the field's undistorted reference to a distorted target.

    The target is corrected with the field where it is thought to be, then aligned, in turns.
    """
    registration = RigidRegistration(reference)

    def corrected(motion: Array, sign: float) -> Image:
        if not sign:
            return target
        hertz = field.moved(motion).on_grid(target.affine, target.data.shape)
        return Image(Unwarper(sign * hertz, target.encoding)(target.data), target.affine)

    def fit(sign: float, rounds: int, start: Array | None) -> tuple[Array, float]:
        motion = np.eye(4) if start is None else start
        for count in range(rounds):
            motion = registration.align(corrected(motion, sign), motion, finest_only=count > 0)
        return motion, registration.agreement(corrected(motion, sign), motion)

    motion, agreement = fit(1, ROUNDS, None)
    negated, plain = (fit(sign, 1, motion)[1] for sign in (-1, 0))
    by_headers = registration.agreement(corrected(np.eye(4), 1), np.eye(4))
    if agreement < by_headers:
        kept = "rejected" if agreement < by_headers - TIE else "headers"
        return Placement(np.eye(4), by_headers, negated, plain, kept)
    return Placement(motion, agreement, negated, plain, "registered")
