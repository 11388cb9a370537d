"""Restoring opposed scans into one."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from ..core.pairs import are_opposed
from ..core.space.image import EpiImage
from ..core.space.rigid import is_identity
from ..core.space.shears import undo_volume_motion
from ..core.space.types import Array
from ..core.tissue.missing_data import finite
from ..errors import SucorError
from ..io.kinds import OVERRULE
from ..io.scans import Scan, describe_grid
from ..io.text import as_number
from ..transforms.restoration import Restorer
from .scan_fit import ScanFit

B_VALUE_TOLERANCE = 50
MAX_DEGREES_APART = 5
CONTRAST_KEYS = ("EchoTime", "InversionTime", "FlipAngle", "PostLabelingDelay")
APART = "Correct each scan by itself"


def restored_volumes(first: ScanFit, second: ScanFit) -> Iterator[Array]:
    """Volume by volume, on the first scan's grid, in its head position and at its gain."""
    one, other = scans = first.scan, second.scan
    between = np.linalg.solve(one.series.affine, other.series.affine)
    grids = f"{describe_grid(one)} and {describe_grid(other)}"
    if not are_opposed(one.shift, other.shift):
        raise SucorError(other.series.name, f"{grids} are not of opposite polarity", APART)
    if one.series.shape != other.series.shape or not is_identity(between, one.series.shape):
        raise SucorError(other.series.name, f"the grids of {grids} differ", APART)
    second.warnings.extend(require_same_measurement(scans))
    motions = np.eye(4), second.model.head_to_ref @ np.linalg.inv(first.model.head_to_ref)
    gains = (
        1.0,
        float(first.reference.image.data.sum() / max(second.reference.image.data.sum(), 1e-30)),
    )
    return restored_series(scans, first.field_in_ref, motions, gains)


def restored_series(
    scans: Sequence[Scan], field: Array, motions: Sequence[Array], gains: Sequence[float]
) -> Iterator[Array]:
    """For scans on the field's grid, with one PE axis. ``motions`` are in the world."""
    affine, restorer = scans[0].series.affine, None
    matrices = [np.linalg.solve(affine, motion @ affine) for motion in motions]
    for volumes in zip(*(scan.series.volumes() for scan in scans), strict=True):
        still = [
            undo_volume_motion(EpiImage(finite(data) * gain, affine, scan.encoding), matrix, field)
            for scan, data, matrix, gain in zip(scans, volumes, matrices, gains, strict=True)
        ]
        rates = [volume.encoding.voxels_per_hz for volume in still]
        restorer = restorer or Restorer(field, scans[0].encoding.axis, rates)
        yield restorer([volume.data for volume in still])


def require_same_measurement(scans: Sequence[Scan]) -> list[str]:
    """Refuse scans whose volumes differ one for one, and warn of what cannot be checked."""
    for scan in scans:
        if not all(scan.content.modulated(scan.series.count)):
            cause = f"is not all signal ({scan.content.why_no_signal}), as restoration needs"
            remedy = f"{APART}. A magnitude image would do; {OVERRULE}"
            raise SucorError(scan.series.name, cause, remedy)
    first, warnings = scans[0], []
    for other in scans[1:]:
        if difference := first_difference(first, other):
            cause = f"its {difference} do not match those of {first.name} one for one"
            raise SucorError(other.series.name, cause, APART)
        if first.series.count > 1 and first.content.is_time_series:
            warnings.append(
                f"{other.name}: the volumes of two runs are of different moments, so the merged "
                "series has the time course of neither."
            )
        elif first.series.count > 1 and any(s.bvals is not None for s in (first, other)):
            unknown = [s for s in (first, other) if s.bvals is None or s.bvecs is None]
            warnings += [
                f"{scan.name}: without its bval and bvec files, its volumes are only assumed to "
                "match."
                for scan in unknown
            ]
    return warnings


def first_difference(one: Scan, other: Scan) -> str | None:
    if one.series.count != other.series.count:
        return "volumes or b-values"
    if one.bvals is not None and other.bvals is not None:
        if not np.allclose(one.bvals, other.bvals, atol=B_VALUE_TOLERANCE):
            return "volumes or b-values"
        first, second = one.bvecs, other.bvecs
        if first is not None and second is not None:
            # A gradient and its reverse measure the same.
            along = np.abs((first * second).sum(axis=0))
            lengths = np.linalg.norm(first, axis=0) * np.linalg.norm(second, axis=0)
            apart = along < np.cos(np.radians(MAX_DEGREES_APART)) * lengths
            if apart[one.bvals > 2 * B_VALUE_TOLERANCE].any():
                return "b-vectors"
    if (one.content.kind, one.content.part) != (other.content.kind, other.content.part):
        return "parts of the complex signal"
    types = one.content.volume_types, other.content.volume_types
    if all(types) and types[0] != types[1]:
        return "volume types"
    for key in CONTRAST_KEYS:
        a, b = (as_number(scan.metadata.get(key)) for scan in (one, other))
        if a and b and abs(a / b - 1) > 0.05:
            return f"values of {key}"
    return None
