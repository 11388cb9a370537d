"""A run: the scans that share one head motion, and the rules by which they do.

A *series* is a scan with its other echoes and parts. Its first echo's magnitude is fitted, and the
rest take that fit. A BOLD series starts from its sbref, as in fMRIPrep, and an ASL series from its
M0: those are its *calibration* scans.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..core.space.types import Array
from ..errors import SucorError
from ..fieldmaps.fieldmap import Fieldmap
from ..io.encoding import assumptions
from ..io.kinds import Kind, bids_suffix
from ..io.nifti import stem
from ..io.scans import Scan, load_scan
from ..io.sidecars import echo_rank, name_parts, read_metadata, run_entities, spare_metadata
from ..motion.model import MotionModel, MotionTerms
from ..options import Options

if TYPE_CHECKING:
    from ..qc.t1w import Agreement
    from .anatomy import AnatomyLink

CALIBRATION = {"bold": "sbref", "cbv": "sbref", "asl": "m0scan"}


@dataclass(frozen=True)
class Run:
    """Scans with their field, if they have one, and whatever the user knows of their motion.

    Attributes
    ----------
    scans, fieldmap
        The echoes and parts, and any sbref or M0.
    pose : (4, 4) array, optional
        The field's head in the reference volume, in place of registration.
    motion
        Another echo's ``desc-motion`` table, or its whole model, in place of realignment.
    terms
        What realignment is to fit.
    t1w
        One that took no part in the field, and so can tell whether that does harm.
    anatomy
        The T1w that is to give its mask, its tissues and a second space.
    """

    scans: Sequence[Scan]
    fieldmap: Fieldmap | None
    pose: Array | None = None
    motion: Path | MotionModel | None = None
    terms: MotionTerms = field(default_factory=MotionTerms)
    t1w: Agreement | None = None
    anatomy: AnatomyLink | None = None

    def series(self) -> list[list[Scan]]:
        """Each with the scan to fit first. Calibration scans come before those that need them."""
        groups: dict[object, list[Scan]] = {}
        for scan in sorted(self.scans, key=fitting_order):
            groups.setdefault(series_key(scan.name), []).append(scan)
        return list(groups.values())


def series_key(name: str) -> tuple[object, ...]:
    entities, suffix = name_parts(stem(Path(name)))
    # The echoes of a DWI are often separate scans, and their eddy currents differ in any case.
    echo = entities.get("echo") if suffix == "dwi" else None
    return suffix, echo, *run_entities(entities)


def fitting_order(scan: Scan) -> tuple[object, ...]:
    echo = echo_rank(name_parts(scan.name)[0], scan.metadata)
    return scan.content.suffix in CALIBRATION, scan.content.kind is not Kind.MAGNITUDE, echo


def files_of_run(path: Path) -> list[Path]:
    """The other echoes and parts beside a scan, and its calibration scans, by their BIDS names."""
    if not (suffix := bids_suffix(stem(path))):
        return []
    entities = series_key(path.name)[1:]
    wanted = (suffix, *entities), (CALIBRATION.get(suffix), *entities)
    others = (other for other in path.parent.glob("sub-*.nii*") if stem(other) != stem(path))
    return sorted(other for other in others if series_key(other.name) in wanted)


def with_its_run(scan: Scan, options: Options, overrides: Mapping[str, Any]) -> list[Scan]:
    """A scan, then the first echo and the calibration scan that lie beside it.

    So a scan that is corrected by itself comes out as it does with its whole dataset. The
    ``overrides`` of its sidecar also hold for those whose sidecars said the same.
    """
    path, found = scan.series.stored_at, [scan]
    for other in files_of_run(path) if path else ():
        with suppress(SucorError):  # the scan can be corrected without it
            metadata, stated = read_metadata(other), spare_metadata(path or other)
            shared = {k: v for k, v in overrides.items() if metadata.get(k) == stated.get(k)}
            shared |= (
                assumptions({**metadata, **shared}, options, str(other)) if scan.assumed else {}
            )
            sibling = load_scan(other, options, metadata=metadata, overrides=shared)
            if sibling.encoding.readout_time and not sibling.why_no_source(options):
                found.append(sibling)
    firsts = (series[0] for series in Run(found, None).series())
    return [scan, *(first for first in firsts if first is not scan)]
