"""Correcting a diffusion series in one interpolation, with its outlier slices replaced."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ...core.parallel import each, streamed
from ...core.space.columns import at_distorted_positions, slope
from ...core.space.image import Image
from ...core.space.polynomials import quadratic_form
from ...core.space.types import Array
from ..bold.resampling import MotionResampler
from . import tuning
from .prediction import predicted_at
from .table import DiffusionFit, DiffusionRun

# A spline's tail that is smaller than this is not filled in.
MIN_SHARE = 0.004


def corrected_volumes(
    run: DiffusionRun, fit: DiffusionFit, cubic: bool, modulate: bool, replace: bool
) -> Iterator[Array]:
    """Undo the susceptibility field, the eddy currents and the head's motion.

    Resampling is linear. So replacing an acquired slice is the same as resampling without it, and
    adding the prediction in proportion to the share that the slice would have had.

    Parameters
    ----------
    run, fit
        The series, and what `fit_diffusion` found in it.
    cubic, modulate, replace
        Whether to use cubic B-splines, Jacobian modulation and outlier replacement. With outliers,
        the series is held in memory once.

    Yields
    ------
    3D arrays
    """
    resample, shape = MotionResampler(run.field, run.encoding, cubic), run.field.data.shape
    outliers = fit.outliers & replace

    def correct(numbered: tuple[int, Array]) -> Array:
        index, volume = numbered
        motion, eddy, dark = fit.motions[index], fit.eddy[index], outliers[index]
        if dark.any():
            return resample.linear(volume * ~dark, motion, modulate, eddy)
        return resample(volume, motion, modulate, eddy)

    volumes = streamed(correct, enumerate(run.volumes()), run.field.data.size)
    if not outliers.any():
        yield from volumes
        return
    stack = np.empty((len(outliers), run.field.data.size), np.float32)
    for row, volume in zip(stack, volumes, strict=True):
        row[:] = volume.ravel("F")

    def gap(index: int) -> tuple[int, Array, Array, Array]:
        slices = np.broadcast_to(outliers[index].astype(np.float32), shape)
        share = resample.linear(slices, fit.motions[index], False, fit.eddy[index]).ravel("F")
        voxels = np.flatnonzero(np.abs(share) > MIN_SHARE).astype(np.int32)
        return index, voxels, share[voxels], stack[index, voxels]

    gaps, weights = each(gap, np.flatnonzero(outliers.any(axis=1)).tolist()), fit.scaled_predictors
    # A prediction leans on other volumes' gaps too, so they are filled by Gauss-Seidel sweeps.
    for index, voxels, share, kept in gaps * tuning.REPLACEMENT_SWEEPS:
        stack[index, voxels] = kept + share * predicted_at(voxels, weights[index], stack)
    for row, dark in zip(stack, outliers, strict=True):
        yield (row.clip(0) if dark.any() else row).reshape(shape, order="F")


def redistorted(corrected: Array, run: DiffusionRun, motion: Array, eddy: Array) -> Array:
    """A corrected volume as the scanner would have seen it."""
    affine, shape, axis = run.field.affine, corrected.shape, run.encoding.axis
    moved, hertz = (
        Image(data, motion @ affine).on_grid(affine, shape) for data in (corrected, run.field.data)
    )
    shifts = (hertz + quadratic_form(affine.T @ eddy @ affine, shape)) * run.encoding.voxels_per_hz
    piled = moved / np.maximum(1 + slope(shifts, axis), 0.1)
    return at_distorted_positions(piled.swapaxes(axis, 2), shifts.swapaxes(axis, 2)).swapaxes(
        axis, 2
    )
