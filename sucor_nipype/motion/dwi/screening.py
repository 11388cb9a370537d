"""Keeping track of the outlier slices while the diffusion fit goes on."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from ...core.parallel import each
from ...core.space.shears import displacement
from ...core.space.types import Array
from . import tuning
from .level import Level
from .outliers import find_outliers, slice_losses
from .prediction import GaussianProcess, predicted_at, predictors
from .table import DiffusionRun, GradientTable


class Screening:
    """Each volume's ``outliers`` and their ``deviations``, from its plain ``dropouts`` on.

    Its ``gains`` bring it to the level of the others, so that a replaced slice has its own level.
    """

    def __init__(
        self, runs: Sequence[DiffusionRun], table: GradientTable, dropouts: Sequence[Array]
    ) -> None:
        self.runs, self.table, self.outliers = runs, table, [*dropouts]
        self.gains = np.ones(len(dropouts), np.float32)
        self.deviations = [np.zeros((2, len(slices))) for slices in dropouts]

    def screen(
        self, level: Level, motions: Array, volumes: Array, process: GaussianProcess
    ) -> None:
        """Find the outliers among some volumes, and replace them in the level's images."""
        weights = predictors(process.covariance())
        precision = np.diag(np.linalg.inv(process.covariance()))
        observed = level.stack[np.ix_(volumes, level.inner)]
        places = np.array([level.to_slices(index, motions[index]) for index in volumes])
        places = places @ level.inner_points
        for _ in range(tuning.SCREENING_ROUNDS):
            filled = observed.copy()
            gaps = [
                (row, touched(places[row], slices)) for row, slices in self.spoilt(volumes, level)
            ]
            fill(filled, np.arange(len(volumes)), gaps, weights)
            counts = [len(self.outliers[index]) for index in volumes]
            scans = zip(places, observed, weights @ filled, counts, strict=True)
            found = zip(volumes, each(lambda scan: slice_losses(*scan), scans), strict=True)
            if not self.judge(
                volumes, [level.losses.get(*pair) for pair in found], precision, level
            ):
                break
        levels = np.abs(filled.mean(axis=1)) + 1e-3
        self.gains[volumes] *= np.median(levels) / levels
        gaps = []
        for row, slices in self.spoilt(volumes, level):
            to_slices = level.to_slices(volumes[row], motions[volumes[row]]) @ level.grid.affine
            depths = displacement(to_slices[[2, 1, 0, 3]], level.shape[::-1]).ravel()
            gaps.append((row, touched(depths, slices)))
        fill(level.stack, volumes, gaps, weights)

    def spoilt(self, volumes: Array, level: Level) -> Iterator[tuple[int, Array]]:
        """The rows with outliers, less the torn volumes, whose slices the level judges and
        fills."""
        rows = ((row, self.outliers[n]) for row, n in enumerate(volumes) if n not in level.losses)
        return ((row, slices) for row, slices in rows if slices.any())

    def judge(
        self, volumes: Array, found: Sequence[Sequence[Array]], precision: Array, level: Level
    ) -> bool:
        """Update the outliers of each run by its `slice_losses`, and say if any changed."""
        changed = False
        for number in np.unique(self.table.runs[volumes]):
            rows = np.flatnonzero(self.table.runs[volumes] == number).tolist()
            losses, weights, squares = np.array([found[row] for row in rows]).swapaxes(0, 1)
            known = np.array([self.outliers[index] for index in volumes[rows]])
            outliers, *deviations = find_outliers(
                losses,
                weights * precision[rows, None],
                squares,
                known,
                self.runs[number].groups,
                np.isin(volumes[rows], [*level.losses]),
            )
            changed |= bool((outliers != known).any())
            for row, index in enumerate(volumes[rows]):
                self.outliers[index] = outliers[row]
                self.deviations[index] = np.array(deviations)[:, row]
        return changed


def fill(stack: Array, rows: Array, gaps: Sequence[tuple[int, Array]], weights: Array) -> None:
    """Put predictions in the gaps of some rows of a stack. Each gap is one of those, and its
    voxels.

    Predictions lean on other gaps, so these start as the mean of the rows that have none there.
    """
    if not gaps:
        return
    sums, counts = np.zeros_like(stack[0]), np.full(stack.shape[1], len(rows), np.float32)
    for row in rows:
        sums += stack[row]
    for row, voxels in gaps:
        sums[voxels] -= stack[rows[row], voxels]
        counts[voxels] -= 1
    for row, voxels in gaps:
        seen = voxels[counts[voxels] > 0]
        stack[rows[row], seen] = sums[seen] / counts[seen]
    for row, voxels in gaps:
        stack[rows[row], voxels] = predicted_at(voxels, weights[row], stack, rows)


def touched(places: Array, slices: Array) -> Array:
    """The voxels in which some slices have a share, given their places among all slices."""
    beside = slices | np.r_[slices[1:], False]
    return np.flatnonzero(beside.take(places.astype(int), mode="clip"))
