"""Applying a field to a scan, in the scan's own grid."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np

from ..core.space.image import Image
from ..core.tissue.masking import brain_mask
from ..core.parallel import each
from ..core.unwarp.placement import Placement, place_field
from ..core.space.rigid import coverage, mapped_grid
from ..core.space.types import Array, Volume
from ..core.unwarp.resampling import Unwarper, jacobian
from ..core.tissue.levels import diameter
from ..errors import SucorError
from ..io.nifti import Series, header_like, write_volumes
from ..io.record import TargetRecord
from ..io.scans import Scan
from ..options import Options
from ..qc.measures import centre_of, percent, surface_travel
from .assessment import shim_setting

BLOCK_VOLUMES = 8
BLOCK_VOXELS = 2**23
LEAST_COVERED = 0.1
WELL_COVERED = 0.9


@dataclass(frozen=True)
class Correction:
    """A field on a scan's grid, where the head is in that scan, and a typical volume of it."""

    scan: Scan
    field: Array
    motion: Array
    typical: Array
    record: TargetRecord
    options: Options

    def unwarper(self) -> Unwarper:
        cubic = self.options.interpolation == "cubic"
        return Unwarper(self.field, self.scan.encoding, cubic, self.options.jacobian)

    def volumes(self) -> Iterator[Array]:
        """The corrected volumes, a few at a time."""
        unwarp, volumes = self.unwarper(), self.scan.series.volumes()
        count = int(np.clip(BLOCK_VOXELS // self.field.size, 2, BLOCK_VOLUMES))
        while block := list(islice(volumes, count)):
            yield from each(lambda volume: unwarp(finite(volume)), block)

    def write(self, path: Path) -> Path:
        image = self.scan.series.image
        return write_volumes(path, header_like(image, image.shape), self.volumes())


def finite(volume: Array) -> Array:
    """With 0 for each NaN or infinity, which would otherwise spread along its whole column."""
    return volume if np.isfinite(volume).all() else np.nan_to_num(volume, posinf=0, neginf=0)


def read_field(series: Series) -> Image:
    field = series.single()
    if not np.isfinite(field.data).all():
        raise SucorError(
            series.name,
            "has NaN or infinite values",
            "Give a field in Hz that is finite everywhere",
        )
    return field


def typical_volume(scan: Scan, options: Options) -> tuple[Array, int]:
    """The first b=0 volume of a DWI, or the median of a series' first few; and its bad values."""
    indices = scan.unweighted(options)[:5]
    if scan.bvals is not None:
        indices = indices[:1] or [int(scan.bvals.argmin())]
    volumes = list(scan.series.volumes(indices))
    spoiled = sum(int(np.count_nonzero(~np.isfinite(volume))) for volume in volumes)
    return np.maximum(np.median([finite(volume) for volume in volumes], axis=0), 0), spoiled


def plan_correction(
    scan: Scan,
    field: Image,
    options: Options,
    reference: Image | None = None,
    motion: Array | None = None,
) -> Correction:
    """Place a field: by a known ``motion``, by registering ``reference``, or by headers."""
    if not scan.encoding.readout_time:
        cause = "its readout time is 0, so there is nothing to correct"
        raise SucorError(scan.series.name, cause, "If it is distorted, give its true readout time")
    affine, shape = scan.series.affine, scan.series.shape
    typical, spoiled = typical_volume(scan, options)
    image = Image(typical, affine)
    size = diameter(image)
    brain = brain_mask(image, size)
    warnings = scan.warnings()
    if spoiled:
        warnings.append(f"{scan.name}: NaN or infinite values were taken as 0.")

    alignment = "headers" if motion is None else "estimated"
    placement: Placement | None = None
    if motion is None and reference is not None and options.register and typical.any():
        reference = Image(np.maximum(finite(reference.data), 0), reference.affine)
        placement = place_field(field, reference, Volume(typical, affine, scan.encoding))
        motion, alignment = placement.motion, "rejected" if placement.rejected else "registered"
    motion = np.eye(4) if motion is None else motion

    moved = field.moved(motion)
    points = mapped_grid(np.linalg.solve(moved.affine, affine), shape)
    covered = float(np.mean(coverage(points, field.data.shape)[brain] > 0))
    if covered < LEAST_COVERED:
        raise SucorError(
            scan.series.name,
            "barely overlaps the field map",
            "Check that both are of one session, and their affines",
        )
    if covered < WELL_COVERED:
        warnings.append(
            f"{scan.name}: the field map covers {100 * covered:.0f} % of it; beyond its edge "
            "it is extended."
        )
    hertz = moved.on_grid(affine, shape, order=2)
    record = TargetRecord(
        name=scan.name,
        phase_encoding_direction=scan.encoding.code,
        total_readout_time=scan.encoding.readout_time,
        alignment=alignment,
        motion_mm=surface_travel(motion, centre_of(brain, affine), size),
        shim_setting=shim_setting(scan.metadata),
        agreement=placement.agreement if placement else None,
        agreement_negated=placement.agreement_negated if placement else None,
        folded_percent=percent(jacobian(hertz, scan.encoding)[brain] <= 0),
        warnings=warnings,
    )
    return Correction(scan, hertz, motion, typical, record, options)
