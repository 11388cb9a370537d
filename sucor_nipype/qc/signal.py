"""What a corrected run's signal says of its quality, from a sample of its voxels."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping

import numpy as np

from ..core.space.types import Array

# Each measure is a mean or a median over voxels, for which so many are plenty.
KEPT_VOXELS, KEPT_OF_TISSUE = 5000, 1000
# The regions whose signal is followed are cubes, so many across the brain, with so many samples.
REGIONS_ACROSS, MIN_SAMPLES = 5, 10
# So many values are worked on at once, and so many volumes give the median signal.
BLOCK_VALUES, MEDIAN_VOLUMES = 2**17, 200


def expected_change(series: Array) -> Array:
    """For (volumes, voxels): the RMS change between volumes that each voxel's noise would give."""
    lower, upper = np.percentile(series, [25, 75], axis=0, method="lower")
    centred = series - series.mean(axis=0)
    lag = (centred[1:] * centred[:-1]).sum(axis=0) / (np.square(centred).sum(axis=0) + 1e-30)
    return np.asarray(np.sqrt(2 * (1 - lag)) * (upper - lower) / 1.349)


class SignalStatistics:
    """Follows some masks through a run of ``count`` volumes, without holding the run.

    The first mask is named ``brain``. ``samples`` has an array of (volumes, voxels) for each.
    """

    def __init__(self, masks: Mapping[str, Array], count: int) -> None:
        self.shape = masks["brain"].shape
        self.voxels = {name: np.flatnonzero(mask.ravel("F")) for name, mask in masks.items()}
        self.every = {
            name: len(voxels) // (KEPT_VOXELS if name == "brain" else KEPT_OF_TISSUE) + 1
            for name, voxels in self.voxels.items()
        }
        self.means: dict[str, list[float]] = {name: [] for name in masks}
        self.samples = {
            name: np.zeros((count, len(voxels[:: self.every[name]])), np.float32)
            for name, voxels in self.voxels.items()
        }
        self.changes: list[float] = []

    def watch(self, volumes: Iterable[Array]) -> Iterator[Array]:
        previous = None
        for index, volume in enumerate(volumes):
            found = {
                name: volume.ravel("F").take(at, mode="wrap") for name, at in self.voxels.items()
            }
            for name, values in found.items():
                self.means[name].append(float(values.mean()))
                self.samples[name][index] = values[:: self.every[name]]
            change = np.full(1, np.nan) if previous is None else found["brain"] - previous
            self.changes.append(float(np.sqrt(np.vdot(change, change) / len(change))))
            previous = found["brain"]
            yield volume

    def by_voxel(self, statistic: Callable[[Array], Array], chosen: Array) -> Array:
        """A statistic of each brain voxel's ``chosen`` volumes, in blocks that keep copies
        small."""
        samples = self.samples["brain"]
        blocks = np.array_split(samples, samples.size // BLOCK_VALUES + 1, axis=1)
        return np.concatenate([statistic(block[chosen].astype(float)) for block in blocks])

    def dvars(self, sound: Array) -> dict[str, Array]:
        """Plain and standardised DVARS. Only the ``sound`` volumes say what to expect.

        References
        ----------
        Nichols TE (2013). Notes on creating a standardized version of DVARS. arXiv:1704.01469.
        """
        changes, expected = np.array(self.changes), self.by_voxel(expected_change, sound).mean()
        spaced = np.flatnonzero(sound)[:: sound.sum() // MEDIAN_VOLUMES + 1]
        return {
            "dvars": changes * 1000 / (np.median(np.abs(self.samples["brain"][spaced])) or np.inf),
            "std_dvars": changes / (expected or np.inf),
        }

    def temporal_snr(self, chosen: Array) -> float | None:
        """The median over the brain of each voxel's mean over its standard deviation."""
        if chosen.sum() < 3:
            return None
        mean = self.by_voxel(lambda series: series.mean(axis=0), chosen)
        spread = self.by_voxel(lambda series: series.std(axis=0, ddof=1), chosen)
        return float(np.median(mean[spread > 0] / spread[spread > 0])) if spread.any() else None

    def instability(self, groups: Iterable[Array]) -> float | None:
        """In percent: how far the signal strays, in the worst tenth of the regions and the volumes.

        Each of the ``groups`` chooses volumes that should look alike. A region's mean has next to
        no thermal noise, so it shows a failing coil whatever the SNR.
        """
        places = np.array(np.unravel_index(self.voxels["brain"], self.shape, "F"))
        places = places[:, :: self.every["brain"]] - places.min(axis=1, keepdims=True)
        cubes = REGIONS_ACROSS * places // (places.max() + 1)
        labels = np.ravel_multi_index(tuple(cubes), (REGIONS_ACROSS,) * 3)
        members = labels[:, None] == np.flatnonzero(np.bincount(labels) >= MIN_SAMPLES)
        regions = self.samples["brain"] @ (members / members.sum(axis=0)).astype(np.float32)
        strays = []
        for alike in (regions[group] for group in groups if group.sum() > 2):
            usual = np.median(alike, axis=0)
            # Where signal has dropped out, a small change is no large fault.
            scale = np.maximum(usual, usual.mean() / 2) if usual.size else 0
            strays.append(np.abs(alike - usual) / (np.abs(scale) + 1e-20))
        if not (strays and members.size):
            return None
        return 100 * float(np.percentile(np.percentile(np.vstack(strays), 90, axis=0), 90))

    def neighbour_correlation(self, bvals: Array, bvecs: Array) -> float | None:
        """The mean correlation of each weighted volume with the one nearest to it in q-space.

        References
        ----------
        Yeh FC, et al. (2019). Differential tractography as a track-based biomarker for neuronal
        injury. NeuroImage 202, 116131.
        """
        if (weighted := bvals > 0).sum() < 2:
            return None
        q = (bvecs * np.sqrt(bvals) / (np.linalg.norm(bvecs, axis=0) + 1e-20)).T[weighted]
        distances = bvals[weighted] - 2 * np.abs(q @ q.T)
        np.fill_diagonal(distances, np.inf)
        series = self.samples["brain"][weighted].astype(float)
        series -= series.mean(axis=1, keepdims=True)
        series /= np.linalg.norm(series, axis=1, keepdims=True) + 1e-30
        return float((series * series[distances.argmin(axis=1)]).sum(axis=1).mean())
