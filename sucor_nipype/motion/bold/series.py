"""The head's motion within a time series: found in its images, or taken from a table."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from ...console import with_progress
from ...core.parallel import streamed
from ...core.space.image import EpiImage, Image
from ...core.space.rigid import centre_of, surface_displacement
from ...core.space.types import Array
from ...errors import SucorError
from ...io.kinds import Kind
from ...io.motion import (
    OWN_TABLE,
    as_motions,
    as_rows,
    has_own_sidecar,
    read_motion,
    read_unregistered,
)
from ..reference import TYPICAL_VOLUMES, Run, finite
from ..screening import screen_motion
from .contrasts import offsets_between
from .estimation import MotionEstimator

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


@dataclass(frozen=True)
class Realignment:
    """The motion to each volume's head. An ``unregistered`` one lies as its nearest neighbour."""

    motions: list[Array]
    unregistered: list[int] = field(default_factory=list)


def contrasts_of(run: Run) -> list[Hashable]:
    """What sets each volume's contrast, or None for one that was computed from the others."""
    scan, count = run.scan, run.scan.series.count
    lists = (scan.metadata.get(key) for key in CONTRAST_KEYS)
    varied = [map(str, v) for v in lists if isinstance(v, list) and len(v) == count]
    rows = zip(scan.content.volume_types or ["control"] * count, *varied, strict=True)
    return [row if row[0] in ACQUIRED else None for row in rows]


def reference_of(run: Run, indices: Sequence[int]) -> EpiImage:
    """The median of a few of these volumes, with the head where it mostly is."""
    series = run.scan.series
    if len(indices) == series.count:
        return run.typical
    first = Image(np.maximum(run.volume(run.first_artifact_free(indices)), 0), series.affine)
    usual = screen_motion(first, map(finite, series.volumes(indices))).usual(TYPICAL_VOLUMES)
    middle = np.median([*map(finite, series.volumes([indices[place] for place in usual]))], axis=0)
    return replace(run.typical, data=np.maximum(middle, 0))


def estimate_motion(run: Run, field: Array) -> Realignment:
    """Each volume is registered to a reference of its own contrast, and those to each other."""
    series, contrasts = run.scan.series, contrasts_of(run)
    # The contrast of the run's typical volume comes first, since it gives the head position.
    ordered = dict.fromkeys([contrasts[run.candidates[0]], *contrasts])
    members = {c: [n for n, own in enumerate(contrasts) if own == c] for c in ordered if c}
    references = {c: reference_of(run, indices) for c, indices in members.items()}
    estimators = {c: MotionEstimator(r, field) for c, r in references.items() if r.data.any()}

    def track(item: tuple[Hashable, Array]) -> Array | None:
        return estimators[item[0]].track(finite(item[1])) if item[0] in estimators else None

    tracked = streamed(track, zip(contrasts, series.volumes(), strict=True), field.size)
    doing = f"{run.scan.name}: finding the motion"
    found = {
        n: m for n, m in enumerate(with_progress(tracked, series.count, doing)) if m is not None
    }
    lost = [n for n, contrast in enumerate(contrasts) if contrast and n not in found]
    motions = [np.eye(4)] * series.count
    if found:
        seen = [c for c in estimators if any(n in found for n in members[c])]
        numbers = [seen.index(contrasts[n]) for n in found]
        offsets = offsets_between([references[c] for c in seen], numbers, [*found.values()])
        for (index, motion), number in zip(found.items(), numbers, strict=True):
            motions[index] = motion @ offsets[number]
        for index in lost:
            motions[index] = motions[min(found, key=lambda other: abs(other - index))]
    return Realignment(motions, lost)


def motion_from_table(run: Run, field: Array, table: Path, warnings: list[str]) -> Realignment:
    """Six columns do not tell their axes, signs or units, so the images must bear them out."""
    scan, rows = run.scan, read_motion(table)
    if len(rows) != scan.series.count:
        cause = f"has {len(rows)} rows, and {scan.name} has {scan.series.count} volumes"
        raise SucorError(table, cause, "Give the table of another echo or part of this run")
    result = Realignment(as_motions(rows, scan.series), read_unregistered(table))
    fits = fits_images(run, field, result)
    if has_own_sidecar(table):
        wrong = f"{table.name} is not the motion that {scan.name} shows. Is it of another run?"
        warnings += [wrong] * (fits is False)
    elif fits is False or np.abs(rows[:, 3:]).max() > np.pi / 2:
        cause = f"is not the motion that {scan.name} shows, in SuCor's axes, signs and units"
        raise SucorError(table, cause, OWN_TABLE)
    elif fits is None:
        warnings.append(f"{table.name} has no sidecar of SuCor's, and is taken to be its own.")
    return result


def fits_images(run: Run, field: Array, table: Realignment) -> bool | None:
    """Judged where each parameter is furthest from its median. None if the images cannot tell."""
    if run.scan.content.kind is not Kind.MAGNITUDE or not run.typical.data.any():
        return None
    contrasts, motions = contrasts_of(run), table.motions
    alike = [n for n, c in enumerate(contrasts) if c == contrasts[run.candidates[0]]]
    if not (indices := [n for n in alike if n not in table.unregistered]):
        return None
    rows = as_rows([motions[index] for index in indices], run.scan.series) * np.repeat([1, 50], 3)
    gaps = np.abs(rows - np.median(rows, axis=0))
    middle = indices[gaps.sum(axis=1).argmin()]
    estimator = MotionEstimator(replace(run.typical, data=run.volume(middle).clip(0)), field)
    centre, matches = centre_of(run.typical.data, run.typical.affine), []
    for volume, index in zip(
        run.scan.series.volumes(chosen := sorted({indices[n] for n in gaps.argmax(axis=0)})),
        chosen,
        strict=True,
    ):
        if (found := estimator.track(finite(volume))) is not None:
            stated = motions[index] @ np.linalg.inv(motions[middle])
            error, length = (
                surface_displacement(motion, centre, estimator.size)
                for motion in (np.linalg.solve(found, stated), found)
            )
            matches.append(error < TABLE_ERROR * estimator.size + TABLE_SHARE * length)
    return all(matches) if matches else None


def realigned(
    run: Run, field: Array, table: Path | None, warnings: list[str]
) -> Realignment | None:
    """The motion within a time series, if it is to be realigned and can be."""
    scan = run.scan
    if not (run.options.realign or table) or scan.series.count == 1:
        return None
    if scan.is_diffusion:
        why = "a DWI needs its eddy currents modelled too, which no table holds. Use --realign"
    elif table:
        return motion_from_table(run, field, table, warnings)
    elif scan.content.kind is not Kind.MAGNITUDE:
        why = f"it is {scan.content.kind.value}. Give it the motion of its magnitude, by --motion"
    else:
        found = estimate_motion(run, field)
        if lost := found.unregistered:
            warnings.append(
                f"{scan.name}: {len(lost)} of its volumes could not be registered, being blank or "
                "unlike the rest "
                f"({', '.join(map(str, lost[:12]))}{' and more' * bool(lost[12:])}). "
                "They are marked in its tables, and should be censored."
            )
        return found
    warnings.append(f"{scan.name} was not realigned: {why}.")
    return None
