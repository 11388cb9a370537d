"""One order of storage for a series of slices, whichever order its file has."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from nibabel.orientations import apply_orientation, inv_ornt_aff, io_orientation

from .types import Array, Encoding


class SliceOrientation:
    """Slices along the last axis, and all axes pointing right, forward or up."""

    def __init__(self, affine: Array, shape: Sequence[int], slice_axis: int) -> None:
        nearest, flips = io_orientation(affine).T
        order = sorted(range(3), key=lambda axis: (axis == slice_axis, nearest[axis]))
        self.forward, self.back = np.c_[np.argsort(order), flips], np.c_[order, flips[order]]
        self.affine = affine @ inv_ornt_aff(self.forward, shape)
        self.shape, self.step = tuple(shape[axis] for axis in order), int(flips[slice_axis])

    def arrange(self, volume: Array) -> Array:
        return np.asfortranarray(apply_orientation(volume, self.forward))

    def restore(self, volume: Array) -> Array:
        return np.asfortranarray(apply_orientation(volume, self.back))

    def slices(self, values: Array) -> Array:
        """Values for each slice, along their last axis, from either order to the other."""
        return values[..., :: self.step]

    def encoding(self, stored: Encoding) -> Encoding:
        axis, flip = self.forward[stored.axis].astype(int).tolist()
        return Encoding(axis, stored.sign * flip, stored.readout_time)
