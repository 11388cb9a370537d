"""Applying a field to a scan, in the scan's own grid."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import nibabel as nb
import numpy as np

from ..console import with_progress
from ..core.parallel import streamed
from ..core.registration.contrast import register_contrasts
from ..core.space.image import Image
from ..core.space.rigid import centre_of, surface_displacement, voxel_sizes
from ..core.space.types import Array
from ..core.tissue.masking import brain_mask
from ..core.tissue.statistics import diameter, looks_like_phase, percent
from ..errors import SucorError
from ..io.content import CORRECTED_MARK
from ..io.diffusion_model import DiffusionModel
from ..io.kinds import OVERRULE, Kind
from ..io.motion import (
    as_motions,
    as_rows,
    framewise_displacement,
)
from ..io.nifti import header_like, stem
from ..io.record import TargetRecord
from ..io.scans import Scan
from ..io.sidecars import name_parts, shim_setting
from ..motion.bold.resampling import MotionResampler
from ..motion.bold.series import Realignment, realigned
from ..motion.coregistration import Coregistration, coregister_field
from ..motion.dwi.series import (
    DiffusionCorrection,
    diffusion_correction,
)
from ..motion.reference import Run, finite
from ..options import Options
from ..qc.flags import coregistration_flags
from ..qc.runs import MAX_DISPLACEMENT_MM, motion_notes, run_flags
from ..transforms.resampling import Unwarper, jacobian

MIN_COVERED = 0.1
WELL_COVERED = 0.9


@dataclass(frozen=True)
class Correction:
    """A field on a scan's grid, and the ``motion`` that put it where the result has the head.

    ``own`` is the motion to the scan's typical volume. The two differ only if the scan is realigned
    to another one's head position.
    """

    run: Run
    field: Array
    motion: Array
    own: Array
    realignment: Realignment | None
    diffusion: DiffusionCorrection | None
    record: TargetRecord
    size: float
    modulated: list[bool]

    @property
    def scan(self) -> Scan:
        return self.run.scan

    @property
    def cubic(self) -> bool:
        return self.run.options.interpolation == "cubic"

    @cached_property
    def rows(self) -> Array | None:
        """Each volume's translations in mm and rotation vector, if the scan is realigned."""
        return as_rows(self.realignment.motions, self.scan.series) if self.realignment else None

    @property
    def bvecs(self) -> Array | None:
        return self.diffusion.bvecs if self.diffusion else self.scan.bvecs

    def unwarper(self, modulate: bool) -> Unwarper:
        return Unwarper(self.field, self.scan.encoding, self.cubic, modulate)

    @cached_property
    def resampler(self) -> MotionResampler:
        field = Image(self.field, self.scan.series.affine)
        return MotionResampler(field, self.scan.encoding, self.cubic)

    def reference(self) -> Image:
        """The typical volume, corrected."""
        typical, modulate = self.run.typical, any(self.modulated)
        if np.allclose(self.own, self.motion):
            return Image(self.unwarper(modulate)(typical.data), typical.affine)
        within = self.own @ np.linalg.inv(self.motion)
        return Image(self.resampler(typical.data, within, modulate), typical.affine)

    def corrector(self) -> Callable[[int, Array], Array]:
        """Takes a volume's index and its values."""
        modulated = self.modulated
        if self.rows is None:
            unwarpers = {modulate: self.unwarper(modulate) for modulate in set(modulated)}
            return lambda index, volume: unwarpers[modulated[index]](volume)
        # As the table has them, so that the table gives another echo the very same.
        motions, resample = as_motions(self.rows, self.scan.series), self.resampler
        return lambda index, volume: resample(volume, motions[index], modulated[index])

    def volumes(self) -> Iterator[Array]:
        """The corrected volumes, a few at a time."""
        series = self.scan.series
        if self.diffusion:
            is_magnitude = self.scan.content.kind is Kind.MAGNITUDE
            done = self.diffusion.volumes(self.cubic, any(self.modulated), is_magnitude)
        else:
            correct, numbered = self.corrector(), enumerate(map(finite, series.volumes()))
            done = streamed(lambda item: correct(*item), numbered, self.field.size)
        return with_progress(done, series.count, f"{self.scan.name}: correcting")

    def motion_for_fmriprep(self) -> Array:
        return self.run.motion_at(self.run.fmripreps_reference(), self.field) @ self.own

    def checks(self) -> list[str]:
        flags = *coregistration_flags(self.record), *run_flags(self.record, self.size)
        return [flag.reason for flag in flags]

    def messages(self) -> list[str]:
        """All that a user who sees no record should be warned of."""
        moved = (note.reason for note in motion_notes(self.record, self.size))
        return [*self.record.warnings, *(f"check: {reason}" for reason in self.checks()), *moved]


def corrected_header(like: nb.Nifti1Image, dtype: type = np.float32) -> nb.Nifti1Header:
    header = header_like(like, like.shape, dtype)
    header["intent_name"] = CORRECTED_MARK
    return header


def modulation_of(scan: Scan, wanted: bool, warnings: list[str]) -> list[bool]:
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


def phase_refused(scan: Scan, evidence: str) -> SucorError:
    cause = f"is a phase image ({evidence}), which cannot be interpolated across its wraps"
    remedy = (
        "Correct the real and imaginary parts, and take the phase of those. A magnitude image "
        f"would do; {OVERRULE}"
    )
    return SucorError(scan.series.name, cause, remedy)


def plan_correction(
    scan: Scan,
    field: Image,
    options: Options,
    reference: Image | None = None,
    motion: Array | None = None,
    start: Array | None = None,
    head_motion: Path | None = None,
    position: Array | None = None,
    model: DiffusionModel | None = None,
) -> Correction:
    """Place a field: by a known ``motion``, by registering ``reference``, or by headers.

    ``start`` is the motion to the head in ``reference``, which is then a corrected scan from just
    before this one; or, without that, to the head in this one's first volume. ``head_motion`` names
    a table of its motion within the run, from another echo or part, and ``model`` is the like for a
    DWI. ``position`` is the motion to ``reference``, if the scan is to be realigned to that.
    """
    if not scan.encoding.readout_time:
        cause = "its readout time is 0, so there is nothing to correct"
        raise SucorError(scan.series.name, cause, "If it is distorted, give its true readout time")
    warnings = scan.warnings()
    modulated = modulation_of(scan, options.jacobian, warnings)
    leader, reference = reference, reference if motion is None and options.register else None
    follows = motion is None and not (reference is None and start is None)
    run = Run(scan, options, check_motion=options.realign or (follows and options.register))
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
    own = coregistration.motion
    brain, moved = brain_mask(run.typical, size), field.moved(own)
    warnings += coverage_warnings(scan, float(np.mean(moved.covers(affine, shape)[brain] > 0)))
    hertz, target = moved.on_grid(affine, shape, order=2), own
    realignment, diffusion, fault = None, None, None
    if scan.is_diffusion and (model or (options.realign and scan.series.count > 1)):
        diffusion, fault = diffusion_correction(run, field, own, model, warnings)
    else:
        realignment = realigned(run, hertz, head_motion, warnings)
    if diffusion:
        target, realignment = diffusion.position, Realignment(list(diffusion.fit.motions))
        own = realignment.motions[run.candidates[0]] @ target
    elif realignment and position is not None and leader:
        unwarped = Image(Unwarper(hertz, scan.encoding)(run.typical.data), affine)
        offset = register_contrasts(Image(finite(leader.data).clip(0), leader.affine), unwarped)[0]
        target, own = position, offset @ position
        realignment = replace(realignment, motions=[m @ offset for m in realignment.motions])
    if not np.array_equal(target, coregistration.motion):
        hertz = field.moved(target).on_grid(affine, shape, order=2)

    record = TargetRecord(
        name=scan.name,
        phase_encoding_direction=scan.encoding.code,
        total_readout_time=scan.encoding.readout_time,
        alignment=coregistration.alignment,
        motion_mm=surface_displacement(coregistration.motion, centre_of(brain, affine), size),
        shim_setting=shim_setting(scan.metadata),
        agreement=coregistration.agreement,
        agreement_negated=coregistration.agreement_negated,
        agreement_uncorrected=coregistration.agreement_uncorrected,
        folded_percent=percent(jacobian(hertz, scan.encoding)[brain] <= 0),
        warnings=warnings,
        volumes=scan.series.count,
        protocol=protocol_of(scan),
        diffusion_weighted=scan.is_diffusion and scan.series.count > 1 and not only_b0(run),
        table_fault=fault,
    )
    correction = Correction(
        run, hertz, target, own, realignment, diffusion, record, size, modulated
    )
    return replace(correction, record=completed_record(correction, brain))


def only_b0(run: Run) -> bool:
    return run.scan.bvals is not None and run.scan.bvals.max() <= run.options.b0_threshold


def protocol_of(scan: Scan) -> str:
    """What runs must share for their measures to be compared."""
    series, task = scan.series, name_parts(stem(Path(scan.name)))[0].get("task")
    zooms = "x".join(f"{zoom:.2g}" for zoom in voxel_sizes(series.affine))
    return " ".join(filter(None, [scan.content.suffix, task, f"{zooms} mm"]))


def completed_record(correction: Correction, brain: Array) -> TargetRecord:
    """With the motion within the run, and the steps that are to be taken."""
    run, rows, diffusion = correction.run, correction.rows, correction.diffusion
    affine, record, motions = run.typical.affine, correction.record, []
    steps = [run.options.interpolation, *["jacobian"] * any(correction.modulated)]
    steps += ["coregistration"] * (not np.allclose(correction.own, np.eye(4)))
    if correction.realignment and rows is not None:
        back = correction.motion @ np.linalg.inv(correction.own)
        motions = [motion @ back for motion in correction.realignment.motions]
        lost, moves = correction.realignment.unregistered, framewise_displacement(rows)
        record = replace(
            record,
            framewise_displacement_mm=float(moves.sum() / max(moves.size, 1)),
            unregistered_volumes=lost,
            motion_outliers=len({*lost, *(np.flatnonzero(moves > MAX_DISPLACEMENT_MM) + 1)}),
        )
        steps += ["diffusion_motion" if diffusion else "motion"]
    elif run.screen:
        motions = [run.motion_at(run.furthest(), correction.field)]
    if diffusion:
        record = replace(record, diffusion=diffusion.record(Image(brain, affine)))
        steps += ["eddy_currents"] * bool(diffusion.scan.table.directed.any())
        steps += ["outliers"] * diffusion.fit.screened
    centre = centre_of(brain, affine)
    furthest = max(
        (surface_displacement(m, centre, correction.size) for m in motions), default=None
    )
    return replace(record, run_motion_mm=furthest, steps=steps)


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


def coverage_warnings(scan: Scan, covered: float) -> list[str]:
    if covered < MIN_COVERED:
        remedy = "Check that both are of one session, and their affines"
        raise SucorError(scan.series.name, "barely overlaps the field map", remedy)
    share = f"the field map covers {100 * covered:.0f} % of it"
    return [f"{scan.name}: {share}; beyond its edge it is extended."] * (covered < WELL_COVERED)
