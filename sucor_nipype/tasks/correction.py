"""Applying a field to a scan, in the scan's own grid."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import nibabel as nb
import numpy as np

from ..core.parallel import in_blocks
from ..core.space.image import EpiImage, Image
from ..core.space.rigid import centre_of, surface_travel
from ..core.space.types import Array
from ..core.tissue.levels import diameter, looks_like_phase, percent
from ..core.tissue.masking import brain_mask
from ..core.unwarp.placement import Placement, place_field
from ..core.unwarp.resampling import Unwarper, jacobian
from ..errors import SucorError
from ..io.content import CORRECTED_MARK
from ..io.kinds import OVERRULE, Kind
from ..io.nifti import header_like, write_volumes
from ..io.record import TargetRecord
from ..io.scans import EpiFile
from ..io.sidecars import shim_setting
from ..judging.flags import placement_flags
from ..options import Options

LEAST_COVERED = 0.1
WELL_COVERED = 0.9


@dataclass(frozen=True)
class Correction:
    """A field on a scan's grid, where the head is in that scan, and a typical volume of it."""

    scan: EpiFile
    field: Array
    motion: Array
    typical: Array
    record: TargetRecord
    cubic: bool
    modulated: list[bool]

    def unwarper(self, modulate: bool) -> Unwarper:
        return Unwarper(self.field, self.scan.encoding, self.cubic, modulate)

    def volumes(self) -> Iterator[Array]:
        """The corrected volumes, a few at a time."""
        unwarpers = {modulate: self.unwarper(modulate) for modulate in set(self.modulated)}
        volumes = zip(self.modulated, self.scan.series.volumes(), strict=True)
        return in_blocks(lambda item: unwarpers[item[0]](finite(item[1])), volumes, self.field.size)

    def write(self, path: Path) -> Path:
        return write_volumes(path, corrected_header(self.scan.series.image), self.volumes())

    def doubts(self) -> list[str]:
        """All that a user who sees no record should be told."""
        return self.record.warnings + [flag.reason for flag in placement_flags(self.record)]


def corrected_header(like: nb.Nifti1Image, dtype: type = np.float32) -> nb.Nifti1Header:
    header = header_like(like, like.shape, dtype)
    header["intent_name"] = CORRECTED_MARK
    return header


def modulation_of(scan: EpiFile, wanted: bool, warnings: list[str]) -> list[bool]:
    """Which volumes are to be modulated. What the user should know is added to ``warnings``."""
    content = scan.content
    if content.corrected:
        warnings.append(
            f"{scan.name} is already corrected ({content.corrected}), and correcting it again "
            "distorts it the other way."
        )
    if content.kind is Kind.PHASE and wanted:
        raise phase_refused(scan, content.evidence)
    if content.kind is Kind.PHASE:
        warnings.append(f"{scan.name} is a phase image, so the result is wrong wherever it wraps.")
    signal = content.modulated(scan.series.count)
    if wanted and not all(signal):
        warnings.append(
            f"{scan.name}: what is a ratio or a quantitative map ({content.why_no_signal}) does "
            "not pile up, and was not modulated."
        )
    return [wanted and is_signal for is_signal in signal]


def phase_refused(scan: EpiFile, evidence: str) -> SucorError:
    cause = f"is a phase image ({evidence}), which cannot be interpolated across its wraps"
    remedy = (
        "Correct the real and imaginary parts, and take the phase of those. A magnitude image "
        f"would do; {OVERRULE}"
    )
    return SucorError(scan.series.name, cause, remedy)


def finite(volume: Array) -> Array:
    """With 0 for each NaN or infinity, which would otherwise spread along its whole column."""
    return volume if np.isfinite(volume).all() else np.nan_to_num(volume, posinf=0, neginf=0)


def typical_volume(scan: EpiFile, options: Options) -> tuple[Array, int]:
    """The first b=0 volume of a DWI, or the median of a series' first few; and its bad values."""
    indices = scan.unweighted(options)[: min(5, options.max_volumes)]
    if scan.bvals is not None:
        indices = indices[:1] or [int(scan.bvals.argmin())]
    volumes = list(scan.series.volumes(indices or [0]))
    spoiled = sum(int(np.count_nonzero(~np.isfinite(volume))) for volume in volumes)
    assumed = scan.content.kind is Kind.MAGNITUDE and not scan.content.stated
    if options.jacobian and assumed and looks_like_phase(volumes[0]):
        raise phase_refused(scan, "its values are spread evenly about 0")
    middle = np.median([*map(finite, volumes)], axis=0) if volumes[1:] else finite(volumes[0])
    return np.abs(middle) if scan.content.kind is Kind.COMPONENT else np.maximum(middle, 0), spoiled


def plan_correction(
    scan: EpiFile,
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
    warnings = scan.warnings()
    modulated = modulation_of(scan, options.jacobian, warnings)
    typical, spoiled = typical_volume(scan, options)
    image = Image(typical, affine)
    size = diameter(image)
    brain = brain_mask(image, size)
    if spoiled:
        warnings.append(f"{scan.name}: NaN or infinite values were taken as 0.")

    alignment = "headers" if motion is None else "estimated"
    placement: Placement | None = None
    # A phase or a map looks nothing like the reference, and real and imaginary parts must not
    # end up in different places.
    comparable = typical.any() and scan.content.kind in (Kind.MAGNITUDE, Kind.DERIVED)
    if motion is None and reference is not None and options.register and comparable:
        reference = Image(np.maximum(finite(reference.data), 0), reference.affine)
        placement = place_field(field, reference, EpiImage(typical, affine, scan.encoding))
        motion, alignment = placement.motion, placement.alignment
    motion = np.eye(4) if motion is None else motion

    moved = field.moved(motion)
    covered = float(np.mean(moved.covers(affine, shape)[brain] > 0))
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
        agreement_uncorrected=placement.agreement_uncorrected if placement else None,
        folded_percent=percent(jacobian(hertz, scan.encoding)[brain] <= 0),
        warnings=warnings,
    )
    return Correction(
        scan, hertz, motion, typical, record, options.interpolation == "cubic", modulated
    )
