"""Resampling a diffusion series with its outlier slices replaced by their prediction."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from math import prod

import numpy as np

from ...core.parallel import each, streamed
from ...core.space.image import Image
from ...core.space.types import Array
from ...transforms.resampling import Resampler
from ...transforms.warps import SliceWarp, with_length
from ..model import OutlierSlices
from . import tuning
from .prediction import predicted_at

# A spline's tail that is smaller than this is not filled in.
MIN_SHARE = 0.004
# A prediction lacks a volume's finest anisotropy, so the slices' rest is spread less than a BOLD's.
SHARPNESS = 2


def with_outliers_replaced(
    volumes: Callable[[Sequence[int]], Iterable[Array]],
    resampler: Resampler,
    outliers: OutlierSlices,
    modulate: bool,
) -> Iterator[Array]:
    """Correct a DWI in one interpolation. It is held in memory once.

    Resampling is linear. So replacing an acquired slice is the same as resampling without it, and
    adding the prediction in proportion to the share that the slice would have had.

    Parameters
    ----------
    volumes, resampler
        What reads some volumes as they were acquired, and what corrects them.
    outliers
        The slices to replace, and how each volume is predicted.
    modulate
        Whether to apply Jacobian modulation.

    Yields
    ------
    3D arrays
    """
    shape, mask = resampler.space.shape, outliers.mask
    by_slice = with_length((1, 1, 1), resampler.transform.slice_axis or 0, -1)
    floors = np.zeros(len(mask), np.float32)

    def without_outliers(numbered: tuple[int, Array]) -> Array:
        index, volume = numbered
        floors[index] = 0 if volume.min() >= 0 else -np.inf  # a magnitude stays one
        return resampler.warp(index)(volume * ~mask[index].reshape(by_slice), modulate)

    stack = np.empty((len(mask), prod(shape)), np.float32)
    resampled = streamed(without_outliers, enumerate(volumes(range(len(mask)))), prod(shape))
    for row, volume in zip(stack, resampled, strict=True):
        row[:] = volume.ravel("F")

    def gap(numbered: tuple[int, int]) -> tuple[int, Array, Array, Array]:
        number, index = numbered
        slices = np.broadcast_to(mask[index].reshape(by_slice), resampler.grid.shape)
        share = resampler.warp(index)(slices, modulate=False).ravel("F")
        voxels = np.flatnonzero(np.abs(share) > MIN_SHARE).astype(np.int32)
        kept = stack[index, voxels]
        if len(outliers.borrowed):
            borrowed = Image(outliers.borrowed[number], outliers.borrowed_affine)
            on_grid = borrowed.on_grid(resampler.space.voxels_to_head, shape).ravel("F")
            kept += share[voxels] * on_grid[voxels]
        return index, voxels, share[voxels], kept

    gaps = each(gap, [*enumerate(np.flatnonzero(mask.any(axis=1)).tolist())])
    # A prediction leans on other volumes' gaps too, so they are filled by Gauss-Seidel sweeps.
    for index, voxels, share, kept in gaps * tuning.REPLACEMENT_SWEEPS:
        rows = np.flatnonzero(weights := outliers.predictors[index])
        stack[index, voxels] = kept + share * predicted_at(voxels, weights[rows], stack, rows)

    # A torn volume is resampled again, now that its prediction can fill its gaps.
    torn = np.flatnonzero(resampler.transform.torn & outliers.predictors.any(axis=1)).tolist()
    raws = iter(volumes(torn))

    def finished(numbered: tuple[int, Array | None]) -> Array:
        (index, volume), result = numbered, stack[numbered[0]].reshape(shape, order="F")
        if volume is not None:
            rows = np.flatnonzero(weights := outliers.predictors[index])
            span, warp = slice(rows[0], rows[-1] + 1), SliceWarp(resampler, index, SHARPNESS)
            known = (weights[span] @ stack[span]).reshape(shape, order="F")
            result = warp.joined(
                known, np.subtract(*warp.compared(volume, known, modulate)), mask[index]
            )
            resampler.gaps[index] = warp.gap_share(result)
        return np.maximum(result, floors[index])

    numbered = ((index, next(raws) if index in torn else None) for index in range(len(mask)))
    yield from streamed(finished, numbered, prod(shape))
