"""A gradient table, and a diffusion series with all that its correction needs."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...core.space.image import Image
from ...core.space.types import Array, Encoding
from ...transforms.series import FieldSlopes
from . import tuning

# Directions within about 8 degrees count as one.
SAME_DIRECTION = 0.99


@dataclass(frozen=True)
class GradientTable:
    """For each volume: its b-value, 0 for a b=0; its world direction, or zeros; and its run."""

    bvals: Array
    directions: Array
    runs: Array

    @classmethod
    def joined(cls, tables: Sequence[GradientTable]) -> GradientTable:
        return cls(
            np.concatenate([table.bvals for table in tables]),
            np.concatenate([table.directions for table in tables]),
            np.repeat(range(len(tables)), [len(table.bvals) for table in tables]),
        )

    def __getitem__(self, chosen: Array) -> GradientTable:
        return GradientTable(self.bvals[chosen], self.directions[chosen], self.runs[chosen])

    @property
    def weighted(self) -> Array:
        return np.asarray(self.bvals > 0)

    @property
    def directed(self) -> Array:
        """Weighted along one direction, which a trace volume is not."""
        return np.asarray(self.weighted & self.directions.any(axis=1))

    def count_directions(self) -> int:
        directions = self.directions[self.directed]
        repeats = np.tril(np.abs(directions @ directions.T) > SAME_DIRECTION, -1).any(axis=1)
        return int(np.count_nonzero(~repeats))

    def contrasts(self) -> Array:
        """Each volume's contrast: 0 for a b=0, and one more past each wide gap in the b-values."""
        distinct = np.unique(np.r_[0, self.bvals])
        firsts = distinct[1:][distinct[1:] > tuning.CONTRAST_GAP * distinct[:-1]]
        return np.searchsorted(firsts, self.bvals, "right")

    def blocks(self) -> Array:
        """Each volume's block. The volumes of one block are predicted only from each other.

        That keeps the cost of a long series in proportion to its length. Each block is spread over
        the whole scan, so the head's small steps in time tie the blocks together. The golden ratio
        keeps a block from falling in step with a table that repeats.
        """
        blocks = np.zeros(len(self.bvals), int)
        for kind in self.weighted, ~self.weighted:
            places = np.arange(kind.sum()) * (5**0.5 - 1) / 2 % 1
            blocks[kind] = places * np.ceil(kind.sum() / tuning.BLOCK_VOLUMES)
        return blocks

    def in_head(self, motions: Array) -> GradientTable:
        """The directions as a head that moved by (volumes, 4, 4) ``motions`` felt them."""
        return replace(self, directions=(self.directions[:, None] @ motions[:, :3, :3])[:, 0])


@dataclass(frozen=True)
class DiffusionRun:
    """A series whose slices lie along its last axis.

    ``volumes`` reads it. ``groups`` has the multiband group of each slice. ``field`` is in Hz, on
    the series' grid and in the head position that the result is to have, and ``start`` takes that
    position roughly to the run's own. If it ``is_timed``, the groups are in the order of time.
    """

    volumes: Callable[[], Iterable[Array]]
    encoding: Encoding
    table: GradientTable
    groups: Array
    field: Image
    start: Array
    is_timed: bool = False


@dataclass(frozen=True)
class DiffusionFit:
    """What was found in one run. Each array has a row for each volume.

    Attributes
    ----------
    motions : (volumes, 4, 4) array
        Take world points of the reference head, in mm, to those of each volume's.
    within, slopes
        The parameters of `WithinVolumes`, and the field's change, if they were fitted.
    eddy : (volumes, 4, 4) array
        The eddy-current field at the scanner's point ``p`` is ``[p, 1] Q [p, 1]`` Hz.
    outliers : (volumes, slices) array
        True for the slices that are to be replaced.
    irreplaceable : (volumes, slices) array
        True for those that lost signal, and that no other volume can predict.
    deviations, squared_deviations : (volumes, slices) arrays
        The slices' mean and mean squared departures from the prediction, in standard deviations.
    scales, gains : (volumes,) arrays
        Each volume's intensity, and its ratio to what its b-value leads one to expect.
    predictors : (volumes, volumes) array
        Each row predicts a volume from the run's others, all over their ``scales``.
    borrowed, borrowed_affine
        As in `OutlierSlices`, in the reference head's coordinates.
    screened
        False if the table is too sparse to screen the slices for outliers.
    mirrored
        Whether the images show that the table is mirrored against the first run's.
    """

    motions: Array
    within: Array | None
    slopes: FieldSlopes | None
    eddy: Array
    outliers: Array
    irreplaceable: Array
    deviations: Array
    squared_deviations: Array
    scales: Array
    gains: Array
    predictors: Array
    borrowed: Array
    borrowed_affine: Array
    screened: bool
    mirrored: bool

    @property
    def scaled_predictors(self) -> Array:
        """For the volumes as they are."""
        return np.asarray(self.predictors * self.scales[:, None] / self.scales, np.float32)
