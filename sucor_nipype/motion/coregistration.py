"""Carrying a field to another scan, in which the head may lie differently and the shim differ."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cache, partial

import numpy as np

from ..core.registration import tuning
from ..core.registration.contrast import ContrastRegistration
from ..core.registration.epi import EpiRegistration
from ..core.registration.synthesis import SynthesisRegistration
from ..core.space.columns import steepness
from ..core.space.image import EpiImage, Image
from ..core.space.types import Array
from ..transforms.resampling import unwarp
from .shim import fit_shim, with_shim


@dataclass(frozen=True)
class Coregistration:
    """How a field applies to a target.

    Attributes
    ----------
    pose : (4, 4) array
        That of the field's head in the target.
    alignment
        ``registered``; ``headers`` or ``estimated``, where the start was as good; or ``rejected``,
        where it was better.
    sign
        1 if the field holds as stated, -1 if it is to be negated, and 0 if it would do harm.
    shim : (4, 4) array
        What a change of shim adds to it, as a quadratic form of head coordinates in Hz.
    agreements
        For each sign that could be judged, the correlation of the target with the field's
        reference.
    """

    pose: Array
    alignment: str
    sign: int = 1
    shim: Array = field(default_factory=lambda: np.zeros((4, 4)))
    agreements: dict[int, float] = field(default_factory=dict)

    @property
    def is_measured(self) -> bool:
        """Whether the images gave the pose, or bore it out."""
        return (
            bool(self.agreements) if self.alignment == "headers" else self.alignment != "rejected"
        )


def coregister_field(
    hertz: Image,
    reference: Image,
    target: EpiImage,
    known: Coregistration | None = None,
    is_reshimmed: bool | None = False,
    is_epi: bool = True,
) -> Coregistration:
    """Register the field's undistorted reference to a distorted target, and test the field on it.

    The target is corrected with the field where it is thought to be, then aligned, in turns. The
    same is tried with the negated field and with none, either of which overrules the stated one if
    it is clearly better.

    Parameters
    ----------
    hertz, reference
        The field, and an undistorted image of the same head position.
    target
        A distorted volume of the scan.
    known
        The result for a scan that was made just before. It takes the headers' place as the start,
        and is given up only for a clearly better one.
    is_reshimmed
        Whether the sidecars say that the shim has changed since the field map, or None if they do
        not tell. A change is fitted unless it is False.
    is_epi
        Whether the reference is an EPI image too, and so looks like the target.

    Returns
    -------
    Coregistration
    """
    per_hz = target.encoding.in_world(target.affine)
    start = known or Coregistration(np.eye(4), "headers")
    registration = (
        EpiRegistration(reference) if is_epi else SynthesisRegistration(reference, hertz, per_hz)
    )

    def corrected(fit: Coregistration) -> Image:
        if not fit.sign:
            return target
        total = with_shim(hertz, fit.sign, fit.shim).moved(fit.pose)
        on_grid = Image(total.on_grid(target.affine, target.data.shape), target.affine)
        return unwarp(target, on_grid, np.eye(4), registration.modulates)

    def refitted(fit: Coregistration, rounds: int = 1, finest_only: bool = False) -> Coregistration:
        for number in range(rounds):
            pose = registration.align(corrected(fit), fit.pose, finest_only or number > 0)
            fit = replace(fit, pose=pose, alignment="registered")
        return fit

    def attempt(start: Coregistration, rounds: int) -> tuple[Coregistration, float, bool]:
        """The better of a start and its fit, its agreement, and whether the fit went far astray."""
        fit = refitted(start, rounds)
        (found, information), (kept, at_start) = (
            registration.agreement(corrected(f), f.pose) for f in (fit, start)
        )
        moved = registration.displacement(np.linalg.solve(start.pose, fit.pose)) / registration.size
        is_far = moved > tuning.NEGLIGIBLE_DISPLACEMENT
        astray = information < tuning.MIN_INFORMATION[found > registration.min_agreement] * at_start
        if known and (astray or found < kept or not is_far):
            return replace(start, alignment="estimated"), kept, astray and is_far
        if astray or found < kept:
            is_refuted = found < kept - tuning.TIE and moved > tuning.CONFIRMING_DISPLACEMENT
            is_rejected = (astray and is_far) or is_refuted
            return (
                replace(start, alignment="rejected" if is_rejected else "headers"),
                kept,
                astray and is_far,
            )
        return fit, found, False

    fit, found, astray = attempt(start, tuning.ROUNDS)
    rivals = {sign: attempt(replace(fit, sign=sign), 1) for sign in (1, -1, 0) if sign != fit.sign}
    agreements = {fit.sign: found} | {sign: rival[1] for sign, rival in rivals.items()}
    best = max(agreements, key=agreements.__getitem__)
    # Unlike contrasts can lead a fit anywhere, so they overrule nothing.
    if agreements[best] < registration.min_agreement or (
        rivals[best][2] if best in rivals else astray
    ):
        return replace(fit, agreements={fit.sign: found})
    if is_decisive(agreements, best, fit.sign):
        fit = attempt(replace(start, sign=best), tuning.ROUNDS)[0]
    deep = cache(partial(deep_registration, hertz, reference, per_hz))
    if fit.sign and is_reshimmed is not False:
        rigid = fit
        shim = fit_shim(
            hertz,
            deep(),
            lambda pose, shim: corrected(replace(rigid, pose=pose, shim=shim)),
            fit.pose,
            per_hz,
            bool(is_reshimmed),
        )
        if shim.any():
            # It was fitted deep in the brain, where a reference may be flat, so the whole judges
            # it.
            shimmed = refitted(replace(fit, shim=shim), 2, finest_only=True)
            fit = max(shimmed, fit, key=lambda f: registration.agreement(corrected(f), f.pose)[0])
    if fit.sign and is_epi and fit.alignment == "registered":
        # The outline of a gradient echo is not a spin echo's, and pulls the pose by up to 0.5 mm.
        image = corrected(fit).shrunk(deep().radius / 32)
        fit = replace(fit, pose=deep().refined(image, fit.pose)[0])
    return replace(fit, agreements=agreements)


def deep_registration(hertz: Image, reference: Image, per_hz: Array) -> ContrastRegistration:
    """With little weight where the field is steep: dropout and pile-up move the edges there."""
    slopes = steepness(hertz.data, hertz.zooms) * np.float32(np.linalg.norm(per_hz))
    return ContrastRegistration.of_head(reference, Image(slopes / tuning.SHIM_STEEP, hertz.affine))


def is_decisive(agreements: dict[int, float], rival: int, stated: int) -> bool:
    """Whether one sign of a field is clearly better than the stated one.

    Where the two polarities differ by far more than the rival gains, the field is right in its
    direction and only somewhat too strong, as dropout can make it seem.
    """
    gain, misfit = agreements[rival] - agreements[stated], 1 - agreements[stated]
    return gain > max(min(tuning.DECISIVE, misfit / 2), abs(agreements[1] - agreements[-1]) / 3)
