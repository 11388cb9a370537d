"""A DWI made ready for `fit_diffusion`, and corrected by its result."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from math import prod
from pathlib import Path

import numpy as np

from ...console import with_progress
from ...core.parallel import streamed
from ...core.space.image import Image
from ...core.space.orientation import SliceOrientation
from ...core.space.sampling import scattered
from ...core.space.types import Array
from ...core.tissue.slices import likeliest_slice_axis
from ...errors import SucorError
from ...fieldmaps.sources import CLEARLY_WEIGHTED
from ...io.diffusion_model import DiffusionModel
from ...io.gradients import bvec_axes, rotated_bvecs
from ...io.kinds import Kind
from ...io.record import DiffusionRecord
from ...io.slices import multiband_groups, possible_slice_axes
from ..reference import Run, finite
from . import tuning
from .estimation import fit_diffusion
from .resampling import corrected_volumes
from .table import DiffusionFit, DiffusionRun, GradientTable

# No tissue keeps this much of its signal at b=900; and like volumes differ by less than this ratio.
MAX_WEIGHTED_SIGNAL, MAX_RATIO = 0.9, 1.25
TABLE_REMEDY = "Put this series' own bval and bvec files beside it"


class GradientTableError(SucorError):
    """A DWI's table is missing or does not fit, so only its susceptibility can be corrected."""


def plane_sums(volume: Array) -> list[Array]:
    magnitude = np.abs(finite(volume))
    return [magnitude.sum(axis=others) for others in ((1, 2), (0, 2), (0, 1))]


class DiffusionScan:
    """A DWI with its gradient table checked against its images, and its slices known.

    Raises
    ------
    GradientTableError
        If the table is missing, or does not fit.
    """

    def __init__(
        self, run: Run, slice_axis: int | None = None, groups: Array | None = None
    ) -> None:
        self.run, scan = run, run.scan
        self.scan, series = scan, scan.series
        if scan.bvals is None or scan.bvecs is None:
            lacking = "bval" if scan.bvals is None else "bvec"
            error = scan.bad_table or SucorError(scan.name, f"has no {lacking} file", TABLE_REMEDY)
            raise GradientTableError(error.file, error.cause, error.remedy)
        self.indices = list(scan.selection or range(series.count))
        self.bvals, self.bvecs = scan.bvals[self.indices], scan.bvecs[:, self.indices]
        sums = streamed(plane_sums, series.volumes(self.indices), prod(series.shape))
        profiles = [np.array(along) for along in zip(*sums, strict=True)]
        self.table = self.checked_table(profiles[0].sum(axis=1))
        axes = possible_slice_axes(series, scan.metadata, scan.encoding.axis)
        self.slice_axis = likeliest_slice_axis(profiles, axes) if slice_axis is None else slice_axis
        self.orientation = SliceOrientation(series.affine, series.shape, self.slice_axis)
        stated = multiband_groups(series.shape[self.slice_axis], scan.metadata)
        self.groups = self.orientation.slices(
            groups if groups is not None and len(groups) == len(stated) else stated
        )

    def checked_table(self, totals: Array) -> GradientTable:
        lengths = np.linalg.norm(self.bvecs, axis=0)
        # Some scanners give one b-value, and shorten the vectors of the weaker shells.
        bvals = self.bvals * np.where((lengths > 0) & (lengths < 0.98), np.square(lengths), 1)
        bvals[bvals <= self.run.options.b0_threshold] = 0
        if (directed := (bvals > 0) & (lengths > 0)).any():
            bvals[(lengths == 0) & (totals > MAX_RATIO * totals[directed].max())] = 0
        limits = np.interp(bvals, [0, CLEARLY_WEIGHTED], [MAX_RATIO, MAX_WEIGHTED_SIGNAL])
        comparable = (bvals == 0).any() and self.scan.content.kind is Kind.MAGNITUDE
        if comparable and (totals > limits * totals[bvals == 0].max()).any():
            cause = "a volume that its bval file calls weighted is as bright as those it calls b=0"
            raise GradientTableError(self.scan.name, cause, TABLE_REMEDY)
        directions = bvec_axes(self.scan.series.affine) @ self.bvecs / np.maximum(lengths, 1e-12)
        return GradientTable(bvals, directions.T * (bvals > 0)[:, None], np.zeros(len(bvals), int))

    def volumes(self) -> Iterator[Array]:
        return map(self.orientation.arrange, map(finite, self.scan.series.volumes(self.indices)))

    def placed(self, field: Image, position: Array, own: Array) -> DiffusionRun:
        """The two motions take the field's head to that of the result, and to this scan's."""
        order = self.orientation
        hertz = Image(field.moved(position).on_grid(order.affine, order.shape, 2), order.affine)
        encoding, start = order.encoding(self.scan.encoding), own @ np.linalg.inv(position)
        return DiffusionRun(self.volumes, encoding, self.table, self.groups, hertz, start)


@dataclass(frozen=True)
class DiffusionCorrection:
    """A DWI with its fit. ``position`` takes the field's head to that of the result."""

    scan: DiffusionScan
    run: DiffusionRun
    fit: DiffusionFit
    position: Array

    @property
    def model(self) -> DiffusionModel:
        return self.fit, self.position, self.scan.slice_axis

    @property
    def bvecs(self) -> Array:
        return rotated_bvecs(self.scan.bvecs, self.fit.motions, self.scan.scan.series.affine)

    @property
    def outliers(self) -> Array:
        """(volumes, slices), in the file's order of slices."""
        return self.scan.orientation.slices(self.fit.outliers)

    def volumes(self, cubic: bool, modulate: bool, replace: bool) -> Iterator[Array]:
        volumes = corrected_volumes(self.run, self.fit, cubic, modulate, replace)
        return map(self.scan.orientation.restore, volumes)

    def record(self, brain: Image) -> DiffusionRecord:
        voxels = scattered(brain.data, 2000)
        points = brain.affine @ np.vstack([voxels, np.ones(voxels.shape[1])])
        moved = self.fit.motions @ points
        hertz = (moved * (self.fit.eddy @ moved)).sum(axis=1)
        return DiffusionRecord(
            motion_mm=np.linalg.norm(moved - points, axis=1).mean(axis=1).round(3).tolist(),
            eddy_current_mm=(np.abs(hertz).mean(axis=1) * np.linalg.norm(self.scan.scan.shift))
            .round(3)
            .tolist(),
            outlier_slices=[np.flatnonzero(dark).tolist() for dark in self.outliers],
            slices=self.outliers.shape[1],
            outlier_percent=100 * float(self.outliers.mean()),
        )

    @property
    def table_fault(self) -> str | None:
        fault = (
            f"The images of {self.scan.scan.name} fit the first DWI run's only with one axis of "
            "their gradient table reversed. One of the two tables is wrong: check both, as by "
            "dwigradcheck."
        )
        return fault if self.fit.mirrored else None

    def warnings(self) -> list[str]:
        if self.fit.screened or not self.scan.table.weighted.any():
            return []
        return [
            f"{self.scan.scan.name} has fewer than {tuning.MIN_DIRECTIONS} gradient directions, so "
            "outlier replacement was left out, and the rest is less exact."
        ]


def fit_together(
    scans: Sequence[DiffusionScan],
    field: Image,
    motions: Sequence[Array],
    reference: int | None = None,
) -> list[DiffusionCorrection]:
    """``motions`` take the field's head to each scan's. All come out in the first one's position.

    That is its first sound b=0 volume, unless a ``reference`` volume is named.
    """
    runs = [scan.placed(field, motions[0], own) for scan, own in zip(scans, motions, strict=True)]
    first = scans[0]
    typical = first.indices.index(first.run.candidates[0])
    doing = f"{first.scan.name}: fitting eddy currents and motion"
    progress = partial(with_progress, total=len(tuning.LEVELS), doing=doing, unit="level")
    fits = fit_diffusion(runs, typical, typical if reference is None else reference, progress)
    return [DiffusionCorrection(*each, motions[0]) for each in zip(scans, runs, fits, strict=True)]


def diffusion_correction(
    run: Run, field: Image, own: Array, model: DiffusionModel | None, warnings: list[str]
) -> tuple[DiffusionCorrection | None, str | None]:
    """A DWI's correction by a ``model`` or by its own fit, and any fault of its gradient table."""
    scan = run.scan
    if model is None and (scan.content.kind is not Kind.MAGNITUDE or not run.typical.data.any()):
        why = (
            "its b=0 is blank"
            if scan.content.kind is Kind.MAGNITUDE
            else f"it is {scan.content.kind.value}"
        )
        warnings.append(f"{scan.name} was not realigned, since {why}.")
        return None, None
    try:
        prepared = DiffusionScan(run, model[2] if model else None)
    except GradientTableError as error:
        cause = f"{Path(error.file).name}: {error.cause}"
        return (
            None,
            f"Only the susceptibility distortion of {scan.name} was corrected. {cause}. "
            f"{error.remedy}.",
        )
    if model is None:
        (result,) = fit_together([prepared], field, [own])
    elif model[0].outliers.shape != (scan.series.count, len(prepared.groups)):
        remedy = "Give the model of another part of this run"
        raise SucorError(scan.series.name, "has another shape than its diffusion model", remedy)
    else:
        result = DiffusionCorrection(prepared, prepared.placed(field, model[1], own), *model[:2])
    warnings += result.warnings()
    return result, result.table_fault
