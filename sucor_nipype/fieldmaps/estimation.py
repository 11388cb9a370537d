"""From scans to a field: b=0 volumes chosen, checked, averaged by encoding, and fitted."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from itertools import combinations
from pathlib import Path

import numpy as np

from ..core.pairs import can_transport, reveal_field
from ..core.parallel import each
from ..core.space.image import EpiImage
from ..core.space.rigid import coverage, is_identity, mapped_grid
from ..core.tissue.statistics import diameter, tissue_threshold
from ..errors import SucorError
from ..io.nifti import ImageFile
from ..io.phase import GradientEchoMap
from ..io.scans import Scan, describe_grid, require_field
from ..options import Options
from .anatomical.estimation import fit_fieldmapless
from .averaging import VolumeStatus, average
from .fieldmap import checksum
from .pepolar.estimation import fit_field
from .phase import solve_phase
from .solution import FieldFit, Member, Solution
from .sources import choose_sources, zero_bad_values

MIN_OVERLAP = 0.3
LEFT_OUT = {
    VolumeStatus.ROTATED: "the head had rotated too far",
    VolumeStatus.OUTLIER: "it differs from the others of its polarity",
    VolumeStatus.FOREIGN: "it disagrees strongly with the others. If the file holds both "
    "polarities, give each volume's in an acqparams file",
}
UNLIKE_VOLUMES = (
    "{name}: half or more of the volumes of its polarity are unlike the rest, and nothing says "
    "which are right. Give their b-values in a bval file, or their directions in acqparams."
)


def solve(
    scans: Sequence[Scan] | GradientEchoMap, options: Options, anatomy: ImageFile | None = None
) -> Solution:
    """Estimate the field on the grid, and in the head position, of the first scan.

    An anatomical image serves only scans that do not reveal the field themselves.
    """
    if isinstance(scans, GradientEchoMap):
        return solve_phase(scans)
    warnings = [warning for scan in scans for warning in scan.warnings()]
    if anatomy and any(reveal_field(a.shift, b.shift) for a, b in combinations(scans, 2)):
        warnings.append(f"{Path(anatomy.name).name} was not used, since a pair is better.")
        anatomy = None
    if anatomy is None:
        require_pair(scans, options.method)
    if len({scan.readout_source == "fallback" for scan in scans}) > 1:
        warnings.append(
            "A fallback readout time is mixed with real ones, so the shifts may be split wrongly."
        )
    chosen = each(partial(choose_sources, options=options), scans)
    groups: list[list[tuple[int, int, EpiImage]]] = []
    for number, sources in enumerate(chosen):
        warnings += sources.warnings
        for index, volume in sources.volumes.items():
            group = next((group for group in groups if alike(group[0][2], volume)), None)
            if group is None:
                groups.append(group := [])
            group.append((number, index, volume))

    averages = [average([volume for _, _, volume in group]) for group in groups]
    for group in groups[1:]:
        require_overlap(scans[0], averages[0].volume, scans[group[0][0]])
    volumes = [mean.volume for mean in averages]
    if anatomy:
        fit = from_anatomy(scans, volumes, anatomy)
    else:
        fit = fit_field(volumes, options.method, options.noise)
    if not fit.converged:
        warnings.append("The refinement was still changing the field when it stopped.")

    members = []
    for group, mean, motion in zip(groups, averages, fit.motions, strict=True):
        for (number, index, _), within, status in zip(
            group, mean.motions, mean.statuses, strict=True
        ):
            members.append(Member(number, index, within @ motion, status is VolumeStatus.USED))
            if status is not VolumeStatus.USED:
                name, raw = scans[number].name, scans[number].raw_index(index)
                warnings.append(f"{name}: volume {raw} was left out: {LEFT_OUT[status]}.")
        if 2 * mean.statuses.count(VolumeStatus.FOREIGN) >= len(group):
            chosen[group[0][0]].doubt = UNLIKE_VOLUMES.format(name=scans[group[0][0]].name)
    for number, sources in enumerate(chosen):
        motion = next(member.motion for member in members if member.scan == number)
        members += [
            Member(number, index, motion, used=False) for index in sources.weighted + sources.spoilt
        ]
    members.sort(key=lambda member: (member.scan, member.index))
    names = [scans[group[0][0]].name for group in groups]
    doubts, warnings = [sources.doubt for sources in chosen], list(dict.fromkeys(warnings))
    guide = Path(anatomy.name).name if anatomy else None
    firsts = (next(iter(sources.volumes.items())) for sources in chosen)
    checksums = [(index, checksum(volume, volumes[0].affine)) for index, volume in firsts]
    return Solution(scans, doubts, volumes, names, members, fit, warnings, checksums, guide)


def require_pair(scans: Sequence[Scan], method: str) -> None:
    require_field(scans)
    if method == "ot" and not can_transport(scan.shift for scan in scans):
        cause = "has no partner on its own PE axis, which transport needs"
        raise SucorError(scans[0].series.name, cause, "Use the method 'refined'")


def from_anatomy(
    scans: Sequence[Scan], volumes: Sequence[EpiImage], anatomy: ImageFile
) -> FieldFit:

    name, image = scans[0].series.name, anatomy.opening()
    if volumes[1:]:
        cause = "differs from the other scans in its grid or its encoding"
        raise SucorError(name, cause, "With an anatomical image, give one scan at a time")
    if not volumes[0].encoding.readout_time:
        cause = "its readout time is 0, so there is nothing to correct"
        raise SucorError(name, cause, "If it is distorted, give its true readout time")
    zero_bad_values(image.data)
    if not image.data.max() > image.data.min():
        raise SucorError(anatomy.name, "is blank", "Give the T1w or T2w as it was acquired")
    if (fit := fit_fieldmapless(volumes[0], image)) is None:
        remedy = "Check that it is of the same head, and that both show most of the brain"
        raise SucorError(anatomy.name, f"could not be aligned to {scans[0].name}", remedy)
    return fit


def alike(first: EpiImage, second: EpiImage) -> bool:
    """Whether two volumes are distorted alike, on one grid, so that they can be averaged."""
    return (
        first.data.shape == second.data.shape
        and np.allclose(first.encoding.shift, second.encoding.shift, rtol=1e-3)
        and is_identity(np.linalg.solve(first.affine, second.affine), first.data.shape)
    )


def require_overlap(first: Scan, volume: EpiImage, other: Scan) -> None:
    if other.series.shape == first.series.shape and np.allclose(
        other.series.affine, first.series.affine, atol=1e-3
    ):
        return
    small = volume.shrunk(diameter(volume) / 24)
    points = mapped_grid(np.linalg.solve(other.series.affine, small.affine), small.data.shape)
    covered = coverage(points, other.series.shape)[small.data >= tissue_threshold(small.data)] > 0
    if covered.mean() < MIN_OVERLAP:
        cause = f"{describe_grid(other)} barely overlaps {describe_grid(first)}"
        raise SucorError(
            other.series.name, cause, "Check that both are of one session, and their affines"
        )
