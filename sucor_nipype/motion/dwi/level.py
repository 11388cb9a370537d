"""The runs at one resolution, corrected by the parameters so far and sampled in the brain."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from ...core.parallel import each, serial_if, streamed
from ...core.space.image import EpiGrid, Image
from ...core.space.sampling import scattered
from ...core.space.separable import blur
from ...core.space.shears import displacement
from ...core.space.types import Array, Encoding
from ...transforms.resampling import Resampler
from ...transforms.series import OutputSpace, SeriesTransform
from . import tuning
from .outliers import slice_losses
from .prediction import predicted_at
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
    brain
        The share of brain in each voxel, on any grid.
    sigma, count
        The smoothing in mm, and the points that are fitted.
    """

    def __init__(
        self, runs: Sequence[DownsampledRun], brain: Image, sigma: float, count: int
    ) -> None:
        self.grid = grid = runs[0].field
        self.shape, self.sigma = grid.data.shape, sigma
        self.runs = runs
        self.volumes = [(data, run) for run in runs for data in run.volumes]
        self.stack = np.empty((len(self.volumes), grid.data.size), np.float32)
        share = brain.on_grid(grid.affine, self.shape)
        region = blur(share, sigma / grid.zooms) > 0.1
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

    def correct(self, motions: Array, eddy: Array) -> None:
        transform = SeriesTransform(motions[:, None], eddy, slice_axis=2)
        space = OutputSpace(self.grid.affine, self.shape, np.eye(4))
        resamplers = {
            id(run): Resampler(run.grid, transform, run.field, space, cubic=False)
            for run in self.runs
        }

        def one(index: int) -> None:
            data, run = self.volumes[index]
            self.stack[index] = resamplers[id(run)](data, index).ravel("F")

        with serial_if(self.stack.shape[1] < tuning.MIN_THREADED_VOXELS):
            each(one, range(len(self.volumes)))

    def to_slices(self, index: int, motion: Array) -> Array:
        """The row that takes world points to their place among a volume's acquired slices."""
        return np.linalg.solve(self.volumes[index][1].field.affine, motion)[2].astype(np.float32)

    def losses(self, motions: Array, observed: Array, predictors: Array) -> list[Sequence[Array]]:
        """`slice_losses` of each volume, whose ``inner`` voxels were ``observed``."""
        predicted = predictors @ self.stack.take(self.inner, axis=1)

        def one(index: int) -> Sequence[Array]:
            places = self.to_slices(index, motions[index]) @ self.inner_points
            count = self.volumes[index][1].slices
            return slice_losses(places, observed[index], predicted[index], count)

        return each(one, range(len(self.volumes)))

    def replace(self, motions: Array, outliers: Sequence[Array], predictors: Array) -> None:
        """Put the prediction wherever an outlier slice has a share."""
        for index, dark in enumerate(outliers):
            if dark.any():
                row = self.to_slices(index, motions[index]) @ self.grid.affine
                places = displacement(row[[2, 1, 0, 3]], self.shape[::-1]).ravel()
                beside = dark | np.r_[dark[1:], False]
                touched = np.flatnonzero(beside.take(places.astype(int), mode="clip"))
                self.stack[index, touched] = predicted_at(touched, predictors[index], self.stack)

    def sample(self) -> Array:
        """The smoothed values at the points, then their gradient per mm: (4, volumes, points)."""
        steps = np.r_[np.zeros((1, 3), int), np.eye(3, dtype=int), -np.eye(3, dtype=int)]
        taps = np.array([self.flat(self.voxels + step[:, None]) for step in steps])
        differences = np.eye(4, 7, dtype=np.float32)
        differences[1:, 1:] = np.linalg.solve(self.grid.affine[:3, :3].T, steps[1:].T / 2)
        samples = np.empty((4, len(self.stack), taps.shape[1]), np.float32)

        def one(index: int) -> None:
            smooth = blur(self.image(self.stack[index]).data, self.sigma / self.grid.zooms)
            samples[:, index] = differences @ smooth.ravel("F").take(taps)

        each(one, range(len(self.stack)))
        return samples
