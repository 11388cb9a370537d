"""A DWI made ready for `fit_diffusion`."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from math import prod

import numpy as np

from ...console import with_progress
from ...core.parallel import streamed
from ...core.space.image import Image
from ...core.space.orientation import SliceOrientation
from ...core.space.types import Array
from ...core.tissue.missing_data import finite
from ...core.tissue.slices import likeliest_slice_axis
from ...errors import SucorError
from ...fieldmaps.sources import CLEARLY_WEIGHTED
from ...io.gradients import bvec_axes
from ...io.kinds import Kind
from ...io.slices import multiband_groups, possible_slice_axes
from ...transforms.series import SeriesTransform
from ..model import OutlierSlices
from ..reference import ReferenceVolume
from . import tuning
from .estimation import fit_diffusion
from .table import DiffusionRun, GradientTable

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

    def __init__(self, reference: ReferenceVolume) -> None:
        self.reference, scan = reference, reference.scan
        self.scan, series = scan, scan.series
        if scan.bvals is None or scan.bvecs is None:
            lacking = "bval" if scan.bvals is None else "bvec"
            error = scan.bad_table or SucorError(scan.name, f"has no {lacking} file", TABLE_REMEDY)
            raise GradientTableError(error.file, error.cause, error.remedy)
        self.indices = scan.indices
        self.bvals, self.bvecs = scan.bvals[self.indices], scan.bvecs[:, self.indices]
        sums = streamed(plane_sums, series.volumes(self.indices), prod(series.shape))
        profiles = [np.array(along) for along in zip(*sums, strict=True)]
        self.table = self.checked_table(profiles[0].sum(axis=1))
        axes = possible_slice_axes(series, scan.metadata, scan.encoding.axis)
        self.slice_axis = likeliest_slice_axis(profiles, axes)
        self.orientation = SliceOrientation(series.affine, series.shape, self.slice_axis)
        groups = multiband_groups(series.shape[self.slice_axis], scan.metadata)
        self.groups = self.orientation.slices(groups)

    def checked_table(self, totals: Array) -> GradientTable:
        lengths = np.linalg.norm(self.bvecs, axis=0)
        # Some scanners give one b-value, and shorten the vectors of the weaker shells.
        bvals = self.bvals * np.where((lengths > 0) & (lengths < 0.98), np.square(lengths), 1)
        bvals[bvals <= self.reference.options.b0_threshold] = 0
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

    def as_run(self, field: Image, head_to_native: Array, head_to_ref: Array) -> DiffusionRun:
        order = self.orientation
        hertz = field.moved(head_to_native).on_grid(order.affine, order.shape, 2)
        encoding = order.encoding(self.scan.encoding)
        start = head_to_ref @ np.linalg.inv(head_to_native)
        return DiffusionRun(
            self.volumes, encoding, self.table, self.groups, Image(hertz, order.affine), start
        )


@dataclass(frozen=True)
class DiffusionResult:
    """``mirrored`` says that the images fit the first run's only with an axis reversed."""

    transform: SeriesTransform
    outliers: OutlierSlices
    mirrored: bool


def fit_together(
    scans: Sequence[DiffusionScan], fields: Sequence[Image], poses: Sequence[Array]
) -> list[DiffusionResult]:
    """Fit DWI runs of one head, given each one's field in Hz and the pose in its reference."""
    runs = [
        scan.as_run(field, poses[0], pose)
        for scan, field, pose in zip(scans, fields, poses, strict=True)
    ]
    first = scans[0]
    doing = f"{first.scan.name}: fitting eddy currents and motion"
    progress = partial(with_progress, total=len(tuning.LEVELS), doing=doing, unit="level")
    fits = fit_diffusion(runs, first.indices.index(first.reference.candidates[0]), progress)
    results = []
    for scan, fit in zip(scans, fits, strict=True):
        transform = SeriesTransform((fit.motions @ poses[0])[:, None], fit.eddy, scan.slice_axis)
        slices = fit.outliers, fit.deviations, fit.squared_deviations
        mask, deviations, squared = map(scan.orientation.slices, slices)
        outliers = OutlierSlices(
            mask, deviations, squared, fit.scaled_predictors, scan.table.bvals, fit.screened
        )
        results.append(DiffusionResult(transform, outliers, fit.mirrored))
    return results
