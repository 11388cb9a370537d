"""A scan's reference volume: the one that stands for it in registration."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import compress

import numpy as np

from ..core.space.image import EpiImage, Image
from ..core.space.types import Array
from ..core.tissue.missing_data import finite
from ..core.tissue.slices import are_artifact_free
from ..core.tissue.statistics import diameter
from ..io.kinds import Kind
from ..io.scans import Scan
from ..options import Options
from .bold.estimation import MotionEstimator
from .screening import SAME_PLACE, MotionScreen, screen_motion

# A reference is the median of so many volumes; and so many are searched for one without artefacts.
MEDIAN_OF, SEARCHED = 5, 6
# As a share of the highest b-value: how far those of the b=0 volumes may differ.
LIKE_B0 = 0.03
# Of its first 40 volumes, fMRIPrep averages those before the steady state, or else the last 20.
FMRIPREP_READS, FMRIPREP_AVERAGES = 40, 20
# Iglewicz and Hoaglin's limit, in median absolute deviations.
NON_STEADY_STATE_SCORE = 3.5 / 0.6745


def count_non_steady_state(means: Array) -> int:
    """How many volumes come before the steady state, by fMRIPrep's rule for their means."""
    gaps = np.abs(means[:FMRIPREP_READS] - np.median(means[:FMRIPREP_READS]))
    return int(np.argmin(gaps > NON_STEADY_STATE_SCORE * np.median(gaps)))


@dataclass(frozen=True)
class ReferenceVolume:
    """A DWI's first b=0, or the median of a few volumes of a time series.

    If ``screened``, the whole series is read, to take those in which the head lies where it mostly
    does. Otherwise they are the first few.
    """

    scan: Scan
    options: Options
    screened: bool

    @cached_property
    def candidates(self) -> list[int]:
        """The volumes that may go into it: a DWI's first b=0, or one type of an ASL series'."""
        scan, indices = self.scan, self.scan.unweighted(self.options)
        if scan.bvals is None:
            return [0] if scan.is_diffusion else indices or [0]
        if not indices:
            return [min(scan.indices, key=scan.bvals.__getitem__)]
        # A b=0 is better than a low b-value, whatever unit the table has.
        lowest = scan.bvals[indices].min() + LIKE_B0 * scan.bvals.max()
        indices = [index for index in indices if scan.bvals[index] <= lowest]
        choose = self.options.realign and len(indices) > 1
        return [self.first_artifact_free(indices) if choose else indices[0]]

    @cached_property
    def screen(self) -> MotionScreen | None:
        series, candidates = self.scan.series, self.candidates
        if not (self.screened and candidates[1:] and self.scan.content.kind is Kind.MAGNITUDE):
            return None
        first = Image(self.volume(self.first_artifact_free(candidates)).clip(0), series.affine)
        return screen_motion(first, map(finite, series.volumes(candidates)))

    @cached_property
    def volumes(self) -> list[Array]:
        """Those of which it is the median, as they are stored."""
        count = min(MEDIAN_OF, self.options.max_volumes)
        places = self.screen.usual(count) if self.screen else range(len(self.candidates))[:count]
        volumes = list(self.scan.signal([self.candidates[place] for place in places]))
        if self.screen is None:
            return volumes
        return list(compress(volumes, are_artifact_free(map(finite, volumes))))

    @cached_property
    def image(self) -> EpiImage:
        volumes = [*map(finite, self.volumes)]
        median = np.median(volumes, axis=0) if volumes[1:] else volumes[0]
        signed = self.scan.content.kind is Kind.COMPONENT
        data = np.abs(median) if signed else np.maximum(median, 0)
        return EpiImage(data, self.scan.series.affine, self.scan.encoding)

    @cached_property
    def size(self) -> float:
        """The diameter of the head in mm."""
        return diameter(self.image)

    def volume(self, index: int) -> Array:
        return finite(next(self.scan.signal([index])))

    def first_artifact_free(self, indices: Sequence[int]) -> int:
        """Of the first few, one that is neither blank nor spoilt by motion within the volume."""
        volumes = self.scan.signal(indices[:SEARCHED])
        return indices[int(are_artifact_free(map(finite, volumes)).argmax())]

    def motion_to(self, index: int, field: Array) -> Array:
        """From the head in the reference to that in one of the candidates. ``field`` is in Hz."""
        if self.screen is None or self.screen.distances[self.candidates.index(index)] < SAME_PLACE:
            return np.eye(4)
        found = MotionEstimator(self.image, field).estimate(self.volume(index))
        return np.eye(4) if found is None else found

    def furthest(self) -> int:
        """The candidate in which the head is furthest from where it mostly is."""
        return self.candidates[int(self.screen.distances.argmax()) if self.screen else 0]

    def fmripreps_reference(self) -> int:
        """The volume whose head position fMRIPrep's reference has, where there is no sbref."""
        if self.screen is None or count_non_steady_state(self.screen.means) > 1:
            return self.candidates[0]
        return self.candidates[
            max(min(len(self.candidates), FMRIPREP_READS) - FMRIPREP_AVERAGES, 0)
        ]
