"""Applying a field to a scan, in the scan's own grid."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import nibabel as nb
import numpy as np

from ..console import with_progress
from ..core.hmc.resampling import MotionResampler
from ..core.parallel import in_blocks
from ..core.registration.fieldmap import Coregistration, coregister_field
from ..core.space.image import Image
from ..core.space.rigid import centre_of, surface_displacement
from ..core.space.types import Array
from ..core.tissue.masking import brain_mask
from ..core.tissue.statistics import diameter, looks_like_phase, percent
from ..core.unwarp.resampling import Unwarper, jacobian
from ..errors import SucorError
from ..io.content import CORRECTED_MARK
from ..io.kinds import OVERRULE, Kind
from ..io.motion import (
    as_motions,
    as_rows,
    framewise_displacement,
    motion_path,
    read_motion,
    write_motion,
)
from ..io.nifti import header_like, write_volumes
from ..io.record import TargetRecord
from ..io.scans import EpiFile
from ..io.sidecars import shim_setting
from ..options import Options
from ..qc.flags import coregistration_flags, motion_notes
from .runs import Run, finite

MIN_COVERED = 0.1
WELL_COVERED = 0.9


@dataclass(frozen=True)
class Correction:
    """A field on a scan's grid, and the ``motion`` that put it where the head mostly is.

    ``rows`` has the head's motion in each volume, if that is to be undone.
    """

    run: Run
    field: Array
    motion: Array
    rows: Array | None
    record: TargetRecord
    size: float
    modulated: list[bool]

    @property
    def scan(self) -> EpiFile:
        return self.run.scan

    @property
    def cubic(self) -> bool:
        return self.run.options.interpolation == "cubic"

    def unwarper(self, modulate: bool) -> Unwarper:
        return Unwarper(self.field, self.scan.encoding, self.cubic, modulate)

    def corrector(self) -> Callable[[int, Array], Array]:
        """Takes a volume's index and its values."""
        series, modulated = self.scan.series, self.modulated
        if self.rows is None:
            unwarpers = {modulate: self.unwarper(modulate) for modulate in set(modulated)}
            return lambda index, volume: unwarpers[modulated[index]](volume)
        realign = MotionResampler(Image(self.field, series.affine), self.scan.encoding, self.cubic)
        motions = as_motions(self.rows, series)
        return lambda index, volume: realign(volume, motions[index], modulated[index])

    def volumes(self) -> Iterator[Array]:
        """The corrected volumes, a few at a time."""
        correct, series = self.corrector(), self.scan.series
        numbered = enumerate(series.volumes())
        done = in_blocks(lambda item: correct(item[0], finite(item[1])), numbered, self.field.size)
        return with_progress(done, series.count, f"{self.scan.name}: correcting")

    def write(self, path: Path) -> Path:
        """The corrected scan and, if it was realigned, its table of motion."""
        write_volumes(path, corrected_header(self.scan.series.image), self.volumes())
        if self.rows is not None:
            write_motion(motion_path(path), self.rows)
        return path

    def motion_for_fmriprep(self) -> Array:
        return self.run.motion_at(self.run.fmripreps_reference(), self.field) @ self.motion

    def messages(self) -> list[str]:
        """All that a user who sees no record should be told."""
        flags = *coregistration_flags(self.record), *motion_notes(self.record, self.size)
        return self.record.warnings + [flag.reason for flag in flags]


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


def plan_correction(
    scan: EpiFile,
    field: Image,
    options: Options,
    reference: Image | None = None,
    motion: Array | None = None,
    start: Array | None = None,
    head_motion: Path | None = None,
) -> Correction:
    """Place a field: by a known ``motion``, by registering ``reference``, or by headers.

    ``start`` is the motion to the head in ``reference``, which is then a corrected scan from just
    before this one; or, without that, to the head in this one's first volume. ``head_motion`` names
    a table of its motion within the run, from another echo or part.
    """
    if not scan.encoding.readout_time:
        cause = "its readout time is 0, so there is nothing to correct"
        raise SucorError(scan.series.name, cause, "If it is distorted, give its true readout time")
    warnings = scan.warnings()
    modulated = modulation_of(scan, options.jacobian, warnings)
    reference = reference if motion is None and options.register else None
    follows = motion is None and not (reference is None and start is None)
    run = Run(scan, options, screened=options.realign or (follows and options.register))
    assumed = scan.content.kind is Kind.MAGNITUDE and not scan.content.stated
    if options.jacobian and assumed and looks_like_phase(run.typical_volumes[0]):
        raise phase_refused(scan, "its values are spread evenly about 0")
    if not all(np.isfinite(volume).all() for volume in run.typical_volumes):
        warnings.append(f"{scan.name}: NaN or infinite values were taken as 0.")

    coregistration = (
        coregistered(run, field, reference, start)
        if motion is None
        else Coregistration(motion, "estimated")
    )
    size, affine, shape = diameter(run.typical), scan.series.affine, scan.series.shape
    brain, moved = brain_mask(run.typical, size), field.moved(coregistration.motion)
    warnings += coverage_warnings(scan, float(np.mean(moved.covers(affine, shape)[brain] > 0)))
    hertz = moved.on_grid(affine, shape, order=2)
    rows = motion_rows(run, hertz, head_motion, warnings)
    within = [run.motion_at(run.furthest(), hertz)] if run.screen and rows is None else []
    within += [] if rows is None else as_motions(rows, scan.series)
    displacement = partial(surface_displacement, centre=centre_of(brain, affine), size=size)
    record = TargetRecord(
        name=scan.name,
        phase_encoding_direction=scan.encoding.code,
        total_readout_time=scan.encoding.readout_time,
        alignment=coregistration.alignment,
        motion_mm=displacement(coregistration.motion),
        shim_setting=shim_setting(scan.metadata),
        agreement=coregistration.agreement,
        agreement_negated=coregistration.agreement_negated,
        agreement_uncorrected=coregistration.agreement_uncorrected,
        folded_percent=percent(jacobian(hertz, scan.encoding)[brain] <= 0),
        run_motion_mm=max(map(displacement, within), default=None),
        framewise_displacement_mm=None
        if rows is None
        else float(framewise_displacement(rows).mean()),
        warnings=warnings,
    )
    return Correction(run, hertz, coregistration.motion, rows, record, size, modulated)


def coregistered(
    run: Run, field: Image, reference: Image | None, start: Array | None
) -> Coregistration:
    # A phase or a map looks nothing like the reference, and real and imaginary parts must not
    # end up in different places.
    comparable = run.typical.data.any() and run.scan.content.kind in (Kind.MAGNITUDE, Kind.DERIVED)
    if reference is not None and comparable:
        reference = Image(np.maximum(finite(reference.data), 0), reference.affine)
        back = np.eye(4) if start is None else np.linalg.inv(start)
        return coregister_field(field, reference.moved(back), run.typical, start)
    if start is None:
        return Coregistration(np.eye(4), "headers")
    hertz = field.moved(start).on_grid(run.typical.affine, run.typical.data.shape)
    return Coregistration(np.linalg.solve(run.motion_at(0, hertz), start), "estimated")


def coverage_warnings(scan: EpiFile, covered: float) -> list[str]:
    if covered < MIN_COVERED:
        remedy = "Check that both are of one session, and their affines"
        raise SucorError(scan.series.name, "barely overlaps the field map", remedy)
    share = f"the field map covers {100 * covered:.0f} % of it"
    return [f"{scan.name}: {share}; beyond its edge it is extended."] * (covered < WELL_COVERED)


def motion_rows(run: Run, field: Array, table: Path | None, warnings: list[str]) -> Array | None:
    """Each volume's six parameters, if the run is to be realigned and can be."""
    scan, series = run.scan, run.scan.series
    if not (run.options.realign or table) or series.count == 1:
        return None
    if run.is_diffusion:
        why = "a DWI needs its eddy currents modelled too. Only its distortion was corrected"
    elif table:
        if len(rows := read_motion(table)) != series.count:
            cause = f"has {len(rows)} rows, and {scan.name} has {series.count} volumes"
            raise SucorError(table, cause, "Give the table of another echo or part of this run")
        return rows
    elif scan.content.kind is not Kind.MAGNITUDE:
        why = f"it is {scan.content.kind.value}. Give it the motion of its magnitude, by --motion"
    else:
        motions = run.motions(field)
        if lost := sum(motion is None for motion in motions):
            warnings.append(
                f"{scan.name}: {lost} of its volumes are blank, computed or unlike the rest, and "
                "are taken to lie in the usual position."
            )
        return as_rows([np.eye(4) if motion is None else motion for motion in motions], series)
    warnings.append(f"{scan.name} was not realigned: {why}.")
    return None
