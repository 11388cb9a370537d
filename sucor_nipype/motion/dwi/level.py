"""The runs at one resolution, corrected by the parameters so far and sampled in the brain."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import compress, product

import numpy as np

from ...core.parallel import each, serial_if, streamed
from ...core.space.image import EpiGrid, Image
from ...core.space.sampling import scattered
from ...core.space.separable import blur
from ...core.space.types import Array, Encoding
from ...transforms.resampling import Resampler
from ...transforms.series import FieldSlopes, OutputSpace, SeriesTransform, WithinVolumes
from ...transforms.warps import SliceWarp
from . import tuning
from .outliers import slice_losses
from .table import DiffusionRun


@dataclass(frozen=True)
class DownsampledRun:
    """A run's volumes over their scales, with larger voxels."""

    volumes: list[Array]
    field: Image
    encoding: Encoding
    slices: int

    @property
    def grid(self) -> EpiGrid:
        return EpiGrid(self.field.affine, self.field.data.shape, self.encoding)

    @classmethod
    def of(cls, run: DiffusionRun, voxel: float) -> DownsampledRun:
        """Slices stay apart, so that each can be judged."""
        whole = cls([], run.field, run.encoding, run.field.data.shape[2])
        return whole.shrunk(np.array([voxel, voxel, 1e-3]), run.volumes())

    def filled(self, dropouts: Array, weighted: Array) -> DownsampledRun:
        """With each of the (volumes, slices) dropouts replaced by that slice's mean in its like."""
        volumes = [
            v.copy("F") if d.any() else v for v, d in zip(self.volumes, dropouts, strict=True)
        ]
        for kind, place in product((weighted, ~weighted), np.flatnonzero(dropouts.any(axis=0))):
            if sound := [v[..., place] for v in compress(volumes, kind & ~dropouts[:, place])]:
                mean = np.mean(sound, axis=0)
                for volume in compress(volumes, kind & dropouts[:, place]):
                    volume[..., place] = mean
        return replace(self, volumes=volumes)

    def shrunk(
        self, voxel: float | Array, volumes: Iterable[Array] | None = None
    ) -> DownsampledRun:
        field, old = self.field.shrunk(voxel), self.encoding
        ratio = self.field.zooms[old.axis] / field.zooms[old.axis]
        smaller = streamed(
            lambda data: Image(data, self.field.affine).shrunk(voxel).data,
            volumes or self.volumes,
            self.field.data.size,
        )
        encoding = Encoding(old.axis, old.sign, old.readout_time * ratio)
        return DownsampledRun([*smaller], field, encoding, self.slices)


class Level:
    """Holds every corrected volume on the first run's grid, as rows of ``stack``.

    Parameters
    ----------
    runs
        At this level's resolution.
    brain, covered
        The share of brain in each voxel, and 1 where every run has measured it; on any grid.
    sigma, count
        The smoothing in mm, and the points that are fitted.
    """

    def __init__(
        self, runs: Sequence[DownsampledRun], brain: Image, covered: Image, sigma: float, count: int
    ) -> None:
        self.grid = grid = runs[0].field
        self.shape, self.sigma = grid.data.shape, sigma
        self.runs = runs
        self.volumes = [(data, run) for run in runs for data in run.volumes]
        self.stack = np.empty((len(self.volumes), grid.data.size), np.float32)
        share = brain.on_grid(grid.affine, self.shape)
        self.brain = share.ravel("F")
        # By the numbers of the runs; and, for each torn volume, its `slice_losses`.
        self.within: dict[int, WithinVolumes] = {}
        self.losses: dict[int, tuple[Array, Array, Array]] = {}
        self.slopes: FieldSlopes | None = None
        region = blur(share, sigma / grid.zooms) > 0.1
        region &= covered.on_grid(grid.affine, self.shape) > 0.9
        if self.shape[2] > 4:
            region[..., [0, -1]] = False  # the head brings other tissue into a slab's ends
        self.voxels = np.rint(scattered(region, count)).astype(int)
        self.points = self.in_world(self.voxels)
        inner = np.rint(scattered(share > 0.7, 3 * count)).astype(int)
        self.inner, self.inner_points = self.flat(inner), self.in_world(inner)

    def in_world(self, voxels: Array) -> Array:
        return np.asarray(self.grid.affine @ np.vstack([voxels, np.ones(voxels.shape[1])]), "f4")

    def flat(self, voxels: Array) -> Array:
        return np.asarray(np.ravel_multi_index(tuple(voxels), self.shape, "clip", "F"))

    def image(self, row: Array) -> Image:
        return Image(row.reshape(self.shape, order="F"), self.grid.affine)

    def predicted(self, weights: Array) -> Image:
        rows = np.flatnonzero(weights)
        span = slice(rows[0], rows[-1] + 1)
        return self.image(weights[span] @ self.stack[span])

    def correct(
        self,
        motions: Array,
        eddy: Array,
        gains: Array,
        outliers: Sequence[Array],
        predictors: Callable[[], Array],
    ) -> None:
        """Each torn volume is filled in from its prediction, its ``outliers`` included."""
        space = OutputSpace(self.grid.affine, self.shape, np.eye(4))
        transforms = (
            SeriesTransform(motions, eddy, 2, self.within.get(n), self.slopes)
            for n in range(len(self.runs))
        )
        resamplers = {
            id(run): Resampler(run.grid, transform, run.field, space, cubic=False)
            for run, transform in zip(self.runs, transforms, strict=True)
        }
        torn = [
            n for n, (_, run) in enumerate(self.volumes) if resamplers[id(run)].transform.torn[n]
        ]
        known, self.losses = (
            dict(zip(torn, predictors()[torn] @ self.stack if torn else (), strict=True)),
            {},
        )

        def one(index: int) -> None:
            data, run = self.volumes[index]
            if index not in known:
                self.stack[index] = resamplers[id(run)](data, index).ravel("F") * gains[index]
                return
            warp, expected = SliceWarp(resamplers[id(run)], index), self.image(known[index]).data
            observed, predicted = warp.compared(data * gains[index], expected)
            self.stack[index] = warp.joined(expected, observed - predicted, outliers[index]).ravel(
                "F"
            )
            inside = np.nonzero(
                warp.at_slices(warp.resampler.arranged(self.image(self.brain).data)) > 0.7
            )
            losses, weights, squares = slice_losses(
                inside[0].astype(np.float32), observed[inside], predicted[inside], run.slices
            )
            self.losses[index] = losses, weights * len(self.inner) / max(len(inside[0]), 1), squares

        with serial_if(self.stack.shape[1] < tuning.MIN_THREADED_VOXELS):
            each(one, range(len(self.volumes)))

    def to_slices(self, index: int, motion: Array) -> Array:
        """The row that takes world points to their place among a volume's acquired slices."""
        return np.linalg.solve(self.volumes[index][1].field.affine, motion)[2].astype(np.float32)

    def sample(self, volumes: Array) -> Array:
        """The smoothed values at the points, then their gradient per mm: (4, volumes, points)."""
        steps = np.r_[np.zeros((1, 3), int), np.eye(3, dtype=int), -np.eye(3, dtype=int)]
        taps = np.array([self.flat(self.voxels + step[:, None]) for step in steps])
        differences = np.eye(4, 7, dtype=np.float32)
        differences[1:, 1:] = np.linalg.solve(self.grid.affine[:3, :3].T, steps[1:].T / 2)
        samples = np.empty((4, len(volumes), taps.shape[1]), np.float32)

        def one(row: int) -> None:
            smooth = blur(self.image(self.stack[volumes[row]]).data, self.sigma / self.grid.zooms)
            samples[:, row] = differences @ smooth.ravel("F").take(taps)

        each(one, range(len(volumes)))
        return samples
