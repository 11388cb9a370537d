"""The head's motion within a time series: found in its images, or taken from a table."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...console import with_progress
from ...core.parallel import streamed
from ...core.space.image import EpiImage, Image
from ...core.space.rigid import centre_of, in_other_frame, surface_displacement
from ...core.space.types import Array
from ...core.tissue.missing_data import finite
from ...errors import SucorError
from ...io.kinds import Kind
from ...io.motion import (
    OWN_TABLE,
    as_motions,
    as_parameters,
    has_own_sidecar,
    read_motion,
    read_unregistered,
)
from ...io.slices import slice_order
from ..reference import MEDIAN_OF, ReferenceVolume
from ..screening import screen_motion
from .contrasts import offsets_between
from .estimation import MotionEstimator
from .refinement import SliceMotion

ACQUIRED = ("control", "label", "m0scan")
# Keys that may have a value for each volume, and that change its contrast.
CONTRAST_KEYS = (
    "PostLabelingDelay",
    "LabelingDuration",
    "EchoTime",
    "FlipAngle",
    "RepetitionTimePreparation",
)
# A table is wrong if the images put the head this much elsewhere: a share of the object, and one
# of the motion.
TABLE_ERROR, TABLE_SHARE = 0.002, 0.3


class Realignment(NamedTuple):
    """The motion from the reference to each volume, and the volumes that could not be registered.

    ``torn`` has the rows of `WithinVolumes` for the volumes in which the head moved. ``unmeasured``
    are as in `MotionModel`.
    """

    motions: list[Array]
    unregistered: list[int]
    torn: Mapping[int, Array] = {}
    unmeasured: Sequence[int] = ()


def contrasts_of(reference: ReferenceVolume) -> list[tuple[str, ...] | None]:
    """What sets each volume's contrast, or None for a map of perfusion."""
    scan, count = reference.scan, reference.scan.series.count
    lists = (scan.metadata.get(key) for key in CONTRAST_KEYS)
    varied = [map(str, v) for v in lists if isinstance(v, list) and len(v) == count]
    contrasts = zip(scan.content.volume_types or ["control"] * count, *varied, strict=True)
    return [contrast if contrast[0] in (*ACQUIRED, "deltam") else None for contrast in contrasts]


def reference_for(reference: ReferenceVolume, indices: Sequence[int]) -> EpiImage:
    """The median of a few of these volumes, with the head where it mostly is."""
    series = reference.scan.series
    if len(indices) == series.count:
        return reference.image
    first = Image(
        np.maximum(reference.volume(reference.first_artifact_free(indices)), 0), series.affine
    )
    usual = screen_motion(first, map(finite, series.volumes(indices))).usual(MEDIAN_OF)
    middle = np.median([*map(finite, series.volumes([indices[place] for place in usual]))], axis=0)
    return replace(reference.image, data=np.maximum(middle, 0))


def estimate_motion(reference: ReferenceVolume, field: Array) -> Realignment:
    """Each volume is registered to a reference of its own contrast, and those to each other."""
    scan, series, contrasts = reference.scan, reference.scan.series, contrasts_of(reference)
    # The contrast of the reference volume comes first, since it gives the head position.
    ordered = dict.fromkeys([contrasts[reference.candidates[0]], *contrasts])
    members = {c: [n for n, other in enumerate(contrasts) if other == c] for c in ordered if c}
    references = {c: reference_for(reference, indices) for c, indices in members.items()}
    estimators = {c: MotionEstimator(r, field) for c, r in references.items() if r.data.any()}
    order = slice_order(series, scan.metadata, scan.encoding.axis)
    acquired = [c for c in estimators if c[0] in ACQUIRED] if order else []
    by_slice = {
        c: SliceMotion(references[c], field, *order, reference.size) for c in acquired if order
    }

    def estimate(item: tuple[Any, Array]) -> tuple[Array | None, Array | None]:
        contrast, volume = item[0], finite(item[1])
        motion = estimators[contrast].estimate(volume) if contrast in estimators else None
        if motion is None or contrast not in by_slice:
            return motion, None
        return by_slice[contrast].fit(volume, motion) or (motion, None)

    estimates = streamed(estimate, zip(contrasts, series.volumes(), strict=True), field.size)
    results = [*with_progress(estimates, series.count, f"{scan.name}: finding the motion")]
    found = {n: motion for n, (motion, _) in enumerate(results) if motion is not None}
    lost = [n for n in range(series.count) if n not in found]
    unregistered = [n for n in lost if (contrasts[n] or "?")[0] in ACQUIRED]
    motions, torn = [np.eye(4)] * series.count, {}
    if found:
        seen: list[Any] = [c for c in estimators if any(n in found for n in members[c])]
        numbers = [seen.index(contrasts[n]) for n in found]
        offsets = offsets_between([references[c] for c in seen], numbers, [*found.values()])
        for (index, motion), number in zip(found.items(), numbers, strict=True):
            motions[index] = motion @ offsets[number]
            if (within := results[index][1]) is not None:
                torn[index] = in_other_frame(within, offsets[number])
        for index in lost:
            motions[index] = motions[min(found, key=lambda other: abs(other - index))]
    return Realignment(motions, unregistered, torn, [n for n in lost if n not in unregistered])


def motion_from_table(
    reference: ReferenceVolume, field: Array, table: Path, warnings: list[str]
) -> Realignment:
    """Six columns do not tell their axes, signs or units, so the images must bear them out."""
    scan, parameters = reference.scan, read_motion(table)
    if len(parameters) != scan.series.count:
        cause = f"has {len(parameters)} rows, and {scan.name} has {scan.series.count} volumes"
        raise SucorError(table, cause, "Give the table of another echo or part of this run")
    result = Realignment(as_motions(parameters, scan.series), read_unregistered(table))
    fits = fits_images(reference, field, result)
    if has_own_sidecar(table):
        wrong = f"{table.name} is not the motion that {scan.name} shows. Is it of another run?"
        if fits is False:
            warnings.append(wrong)
    elif fits is False or np.abs(parameters[:, 3:]).max() > np.pi / 2:
        cause = f"is not the motion that {scan.name} shows, in SuCor's axes, signs and units"
        raise SucorError(table, cause, OWN_TABLE)
    elif fits is None:
        warnings.append(f"{table.name} has no sidecar of SuCor's, and is taken to be its own.")
    return result


def fits_images(reference: ReferenceVolume, field: Array, table: Realignment) -> bool | None:
    """Judged where each parameter is furthest from its median. None if the images cannot tell."""
    if reference.scan.content.kind is not Kind.MAGNITUDE or not reference.image.data.any():
        return None
    contrasts, (motions, unregistered, *_) = contrasts_of(reference), table
    alike = [n for n, c in enumerate(contrasts) if c == contrasts[reference.candidates[0]]]
    if not (indices := [n for n in alike if n not in unregistered]):
        return None
    parameters = as_parameters(
        [motions[index] for index in indices], reference.scan.series
    ) * np.repeat([1, 50], 3)
    gaps = np.abs(parameters - np.median(parameters, axis=0))
    middle = indices[gaps.sum(axis=1).argmin()]
    estimator = MotionEstimator(
        replace(reference.image, data=reference.volume(middle).clip(0)), field
    )
    centre, matches = centre_of(reference.image.data, reference.image.affine), []
    for volume, index in zip(
        reference.scan.series.volumes(chosen := sorted({indices[n] for n in gaps.argmax(axis=0)})),
        chosen,
        strict=True,
    ):
        if (found := estimator.estimate(finite(volume))) is not None:
            stated = motions[index] @ np.linalg.inv(motions[middle])
            error, length = (
                surface_displacement(motion, centre, estimator.size)
                for motion in (np.linalg.solve(found, stated), found)
            )
            matches.append(error < TABLE_ERROR * estimator.size + TABLE_SHARE * length)
    return all(matches) if matches else None


def realign(
    reference: ReferenceVolume, field: Array, table: Path | None, warnings: list[str]
) -> Realignment | None:
    """The motion within a time series, or None if it cannot be found.

    ``field`` is in Hz, where the reference has the head. ``table`` is another echo's motion. What
    the user should know is added to ``warnings``.
    """
    scan = reference.scan
    if table:
        return motion_from_table(reference, field, table, warnings)
    if scan.content.kind is not Kind.MAGNITUDE:
        warnings.append(
            f"{scan.name} was not realigned: it is {scan.content.kind.value}. Give it the motion "
            "of its magnitude, by --motion."
        )
        return None
    found = estimate_motion(reference, field)
    if unregistered := found.unregistered:
        listed = ", ".join(map(str, unregistered[:12])) + (" and more" if unregistered[12:] else "")
        message = (
            f"{scan.name}: {len(unregistered)} of its volumes could not be registered, being blank "
            f"or unlike the rest ({listed}). They are marked in its tables, and should be censored."
        )
        if not scan.content.is_time_series:
            message += " If it is a DWI, give its gradient table (bval and bvec) instead."
        warnings.append(message)
    return found
