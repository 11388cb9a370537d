"""Whether a scan can be corrected at all, and which of its volumes are signal."""

from __future__ import annotations

import numpy as np

from ..core.space.image import Image
from ..core.space.types import Array
from ..core.tissue.statistics import looks_like_phase
from ..errors import SucorError
from ..io.kinds import OVERRULE, Kind
from ..io.scans import Scan
from ..motion.reference import ReferenceVolume

MIN_COVERED, WELL_COVERED = 0.1, 0.9


def scan_warnings(reference: ReferenceVolume) -> list[str]:
    """What the user should know of a scan's contents. One that cannot be corrected is refused."""
    scan, content, jacobian = reference.scan, reference.scan.content, reference.options.jacobian
    if not scan.encoding.readout_time:
        cause = "its readout time is 0, so there is nothing to correct"
        raise SucorError(scan.series.name, cause, "If it is distorted, give its true readout time")
    warnings = scan.warnings() + modulation_warnings(scan, jacobian)
    assumed = content.kind is Kind.MAGNITUDE and not content.stated
    if jacobian and assumed and looks_like_phase(reference.volumes[0]):
        raise phase_refused(scan, "its values are spread evenly about 0")
    if not all(np.isfinite(volume).all() for volume in reference.volumes):
        warnings.append(f"{scan.name}: NaN or infinite values were taken as 0.")
    return warnings


def modulation_warnings(scan: Scan, jacobian: bool) -> list[str]:
    content, warnings = scan.content, []
    if content.corrected:
        warnings.append(
            f"{scan.name} is already corrected ({content.corrected}), and correcting it again "
            "distorts it the other way."
        )
    if content.kind is Kind.PHASE and jacobian:
        raise phase_refused(scan, content.evidence)
    if content.kind is Kind.PHASE:
        warnings.append(f"{scan.name} is a phase image, so the result is wrong wherever it wraps.")
    if jacobian and not all(content.modulated(scan.series.count)):
        warnings.append(
            f"{scan.name}: what is a ratio or a quantitative map ({content.why_no_signal}) does "
            "not pile up, and was not modulated."
        )
    return warnings


def phase_refused(scan: Scan, evidence: str) -> SucorError:
    cause = f"is a phase image ({evidence}), which cannot be interpolated across its wraps"
    remedy = (
        "Correct the real and imaginary parts, and take the phase of those. A magnitude image "
        f"would do; {OVERRULE}"
    )
    return SucorError(scan.series.name, cause, remedy)


def coverage_warnings(scan: Scan, field: Image, brain: Array) -> list[str]:
    """``field`` lies where the scan has the head."""
    covered = np.mean(field.covers(scan.series.affine, scan.series.shape)[brain] > 0)
    if covered < MIN_COVERED:
        remedy = "Check that both are of one session, and their affines"
        raise SucorError(scan.series.name, "barely overlaps the field map", remedy)
    if covered < WELL_COVERED:
        share = f"the field map covers {100 * covered:.0f} % of it"
        return [f"{scan.name}: {share}; beyond its edge it is extended."]
    return []
