"""Two corrected scans side by side: what they share, and where one has lost signal."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ..core.parallel import each
from ..core.registration.similarity import correlation
from ..core.space.image import Image
from ..core.space.separable import blur
from ..core.space.types import Array
from ..core.tissue.bias import relative_bias
from ..core.tissue.statistics import tissue_level

VOXELS_ACROSS = 64
HALF_SUPPORT_MISMATCH = 0.25
MIN_MISMATCH = 0.03
# As shares of the tissue level.
FAINT_DETAIL, MIN_DETAIL = 0.05, 0.025
# As a share of the object. Nearer than this, pile-up and lost signal look the same as fat.
MIN_FAT_SHIFT = 0.25


class PairComparison:
    """A pair at a moderate resolution, in units of its tissue and less any relative bias field.

    Both scans are left out wherever ``measured`` is 0, so that a gap in one is no difference.
    """

    def __init__(self, pair: Sequence[Array], measured: Image, size: float) -> None:
        self.size, self.whole = size, measured
        small = measured.shrunk(size / VOXELS_ACROSS)
        self.affine, self.zooms, self.measured = small.affine, small.zooms, small.data
        means = each(lambda data: self.shrunk(data * measured.data) / small.data.clip(0.25), pair)
        first, second = (data / np.float32(tissue_level(data) or 1) for data in means)
        gain = np.exp(relative_bias(first, second) / 2)
        self.first, self.second = first / gain, second * gain

    def shrunk(self, data: Array) -> Array:
        image = Image(data.astype(np.float32, copy=False), self.whole.affine)
        return image.shrunk(self.size / VOXELS_ACROSS).data

    def local_mean(self, values: Array, sigma: float = 1) -> Array:
        return blur(values, sigma * self.size / 60 / self.zooms)

    def imbalance(self) -> Image:
        """The share of the brighter scan's signal that the other lacks; negative for the first."""
        first, second = self.local_mean(self.first), self.local_mean(self.second)
        return Image((first - second) / np.maximum(np.maximum(first, second), 0.5), self.affine)

    def support(self, jacobian_min: Array) -> Image:
        """How well the data pin the field down, from 0 (not at all) to 100.

        Support falls where there is no signal, where the pair still differs, and where
        ``jacobian_min``, the smaller Jacobian, shows pile-up. It is 50 where the mismatch, over
        that Jacobian, is a quarter of the local signal.
        """
        mismatch = self.local_mean(np.square(self.first - self.second)) + MIN_MISMATCH**2
        signal = np.minimum(self.first, self.second) * np.clip(jacobian_min, 0, 1)
        usable = np.square(HALF_SUPPORT_MISMATCH * self.local_mean(signal))
        return Image(100 * usable / (usable + mismatch), self.affine)

    @cached_property
    def details(self) -> list[Array]:
        """Each scan's local contrast, which shows geometry and hardly feels lost signal."""
        pair = self.first, self.second
        return each(lambda data: self.local_mean(data, 0.6) - self.local_mean(data, 2), pair)

    def detail_correlation(self, inside: Array) -> float:
        """With faint and strong detail counted alike."""

        def levelled(detail: Array) -> Array:
            power = self.local_mean(np.square(detail), 2)[inside]
            return np.tanh(detail[inside] / np.sqrt(power + FAINT_DETAIL**2))

        return correlation(*each(levelled, self.details))

    def column_gaps(self) -> Array:
        """For each axis, the share of the scans' difference that its columns' sums keep.

        Distortion only moves signal along the PE axis, so that axis keeps the least.
        """
        change = self.local_mean(self.first - self.second)
        kept = [np.abs(change.sum(axis=axis)).sum() for axis in range(3)]
        return np.divide(kept, np.abs(change).sum() + 1e-20)

    def double_image(self, axis: int) -> float:
        """The size of the detail that the scans show far apart along ``axis``, as they do fat.

        It makes their difference the opposite of itself at that distance.
        """
        change = self.local_mean(self.first - self.second, 0.5)
        detail = FAINT_DETAIL * np.tanh((change - self.local_mean(change)) / FAINT_DETAIL)
        columns = np.moveaxis(detail, axis, -1).reshape(-1, count := detail.shape[axis])
        products, places = columns.T @ columns, np.arange(count)
        nearest = min(int(np.ceil(MIN_FAT_SHIFT * self.size / self.zooms[axis])), count // 2)
        lags = np.arange(nearest, count // 2 + 1)[:, None]
        return float(np.sqrt(max(-products[places, (places + lags) % count].sum(axis=1).min(), 0)))

    def featureless(self) -> Array:
        """Where the scans share no detail, so that only brightness could show a displacement."""
        return self.local_mean(np.multiply(*self.details), 2) < MIN_DETAIL**2
