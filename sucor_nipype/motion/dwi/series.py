"""A DWI made ready for `fit_diffusion`, and its result in the terms of its file."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import compress
from math import prod

import numpy as np

from ...console import with_progress
from ...core.parallel import streamed
from ...core.space.image import Image
from ...core.space.orientation import SliceOrientation
from ...core.space.rigid import in_other_frame
from ...core.space.types import Array
from ...core.tissue.missing_data import finite
from ...core.tissue.slices import likeliest_slice_axis
from ...errors import SucorError
from ...fieldmaps.sources import thumbnail
from ...io.slices import multiband_groups, possible_slice_axes, slice_order
from ...transforms.series import SeriesTransform, WithinVolumes
from ..model import MotionTerms, OutlierSlices
from ..reference import ReferenceVolume
from . import tuning
from .estimation import fit_diffusion
from .table import DiffusionFit, DiffusionRun
from .volumes import TABLE_REMEDY, GradientTableError, Thumbnails, checked_table


class DiffusionScan:
    """A DWI with its gradient table checked against its images, and its slices known.

    ``table`` has all its volumes, and ``acquired`` marks those that take part in the fit.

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

        def summary(volume: Array) -> list[Array]:
            sums = [volume.sum(axis=others) for others in ((1, 2), (0, 2), (0, 1))]
            return [*sums, thumbnail(volume, series.affine).astype(np.float32)]

        summaries = streamed(summary, map(finite, scan.signal(scan.indices)), prod(series.shape))
        *profiles, small = (np.array(parts) for parts in zip(*summaries, strict=True))
        axes = possible_slice_axes(series, scan.metadata, scan.encoding.axis)
        self.slice_axis = likeliest_slice_axis(profiles, axes)
        self.reference_index = scan.indices.index(reference.candidates[0])
        images = Thumbnails(np.moveaxis(small, 1 + self.slice_axis, 3))
        self.table, self.acquired = checked_table(
            scan, images, self.reference_index, reference.options.b0_threshold
        )
        self.orientation = SliceOrientation(series.affine, series.shape, self.slice_axis)
        groups = multiband_groups(series.shape[self.slice_axis], scan.metadata)
        self.groups = self.orientation.slices(groups)
        order = slice_order(series, scan.metadata, scan.encoding.axis)
        self.is_timed = order is not None and series.shape[order[0]] == len(groups)

    def volumes(self) -> Iterator[Array]:
        volumes = self.scan.signal([*compress(self.scan.indices, self.acquired)])
        return map(self.orientation.arrange, map(finite, volumes))

    def as_run(self, field: Image, head_to_native: Array, head_to_ref: Array) -> DiffusionRun:
        order, table = self.orientation, self.table[self.acquired]
        hertz = field.moved(head_to_native).on_grid(order.affine, order.shape, 2)
        encoding = order.encoding(self.scan.encoding)
        start = head_to_ref @ np.linalg.inv(head_to_native)
        return DiffusionRun(
            self.volumes,
            encoding,
            table,
            self.groups,
            Image(hertz, order.affine),
            start,
            self.is_timed,
        )

    def result(self, fit: DiffusionFit, head_to_native: Array) -> DiffusionResult:
        """A volume that took no part has the pose of the nearest that did, and nothing else."""
        count, fitted = len(self.acquired), np.flatnonzero(self.acquired)

        def for_all(rows: Array) -> Array:
            padded = np.zeros((count, *rows.shape[1:]), rows.dtype)
            padded[fitted] = rows
            return padded

        nearest = np.interp(range(count), fitted, range(len(fitted))).round().astype(int)
        poses = fit.motions[nearest] @ head_to_native
        slices = fit.outliers, fit.irreplaceable, fit.deviations, fit.squared_deviations
        mask, irreplaceable, deviations, squared = map(
            self.orientation.slices, map(for_all, slices)
        )
        outliers = OutlierSlices(
            mask,
            irreplaceable,
            deviations,
            squared,
            for_all(for_all(fit.scaled_predictors).T).T,
            fit.borrowed,
            np.linalg.solve(head_to_native, fit.borrowed_affine),
            self.table.bvals,
            fit.screened,
        )
        unlike = ~self.acquired | for_all(np.abs(fit.gains - 1) > tuning.UNLIKE_GAIN)
        within, slopes = None, fit.slopes and fit.slopes.in_other_frame(head_to_native)
        if fit.within is not None:
            parameters = for_all(in_other_frame(fit.within, head_to_native))
            within = WithinVolumes(self.orientation.slices(self.groups), parameters)
        transform = SeriesTransform(poses, for_all(fit.eddy), self.slice_axis, within, slopes)
        return DiffusionResult(transform, outliers, fit.mirrored, np.flatnonzero(unlike).tolist())


@dataclass(frozen=True)
class DiffusionResult:
    """``mirrored`` says that the images fit the first run's only with an axis reversed.

    ``unlike`` are the volumes that, as a whole, are not what the table leads one to expect.
    """

    transform: SeriesTransform
    outliers: OutlierSlices
    mirrored: bool
    unlike: list[int]


def fit_together(
    scans: Sequence[DiffusionScan],
    fields: Sequence[Image],
    natives: Sequence[Array],
    poses: Sequence[Array],
    terms: MotionTerms,
) -> list[DiffusionResult]:
    """Fit DWI runs of one head, given each one's field in Hz, its pose in the result, and that in
    its reference."""
    runs = [*map(DiffusionScan.as_run, scans, fields, natives, poses)]
    first = scans[0]
    doing = f"{first.scan.name}: fitting eddy currents and motion"
    progress = partial(with_progress, total=len(tuning.LEVELS), doing=doing, unit="level")
    reference = int(first.acquired[: first.reference_index].sum())
    fits = fit_diffusion(runs, reference, terms, progress)
    return [*map(DiffusionScan.result, scans, fits, natives)]
