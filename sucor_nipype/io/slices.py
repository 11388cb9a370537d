"""Which axis a scan's slices lie along, and which of them were excited together."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..core.space.types import Array
from .nifti import ImageFile
from .text import as_number

# In seconds. Scanners round the times of one multiband group differently.
SIMULTANEOUS = 0.004


def slice_times(metadata: Mapping[str, Any]) -> list[float]:
    stated = metadata.get("SliceTiming")
    times = [as_number(time) for time in stated] if isinstance(stated, list) else [None]
    return [] if None in times else [time or 0.0 for time in times]


def possible_slice_axes(series: ImageFile, metadata: Mapping[str, Any], pe_axis: int) -> list[int]:
    """One axis if the sidecar or the header tells it, and else all that it may be."""
    axes = [axis for axis in range(3) if axis != pe_axis]
    letter = str(metadata.get("SliceEncodingDirection")).strip()[:1]
    timed = [axis for axis in axes if series.shape[axis] == len(slice_times(metadata))] or axes
    if stated := [axis for axis in axes if "ijk"[axis] == letter]:
        return stated
    return [axis for axis in timed if axis == series.image.header.get_dim_info()[2]] or timed


def multiband_groups(count: int, metadata: Mapping[str, Any]) -> Array:
    """The group of each of ``count`` slices, from 0. Without evidence, each is its own."""
    if len(times := slice_times(metadata)) == count and np.ptp(times) > SIMULTANEOUS:
        reverse = str(metadata.get("SliceEncodingDirection")).endswith("-")
        distinct, places = np.unique(times[:: -1 if reverse else 1], return_inverse=True)
        return np.r_[0, np.cumsum(np.diff(distinct) > SIMULTANEOUS)][places]
    bands = int(as_number(metadata.get("MultibandAccelerationFactor")) or 1)
    # An end slice may have been removed, which leaves the spacing of a group as it was.
    return np.arange(count) % ((count + 1) // bands if bands > 1 and -count % bands < 2 else count)


def slice_order(
    series: ImageFile, metadata: Mapping[str, Any], pe_axis: int
) -> tuple[int, Array] | None:
    """The slice axis, and each slice's place in time; or None if the sidecar does not tell them."""
    axis, times = possible_slice_axes(series, metadata, pe_axis)[-1], slice_times(metadata)
    if len(times) != series.shape[axis] or np.ptp(times) <= SIMULTANEOUS:
        return None
    if str(metadata.get("MRAcquisitionType")).strip().upper() == "3D":
        return None
    return axis, multiband_groups(len(times), metadata)
