"""A scan as a run: the volume that stands for it, and where its head goes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import compress

import numpy as np

from ..core.space.image import EpiImage, Image
from ..core.space.types import Array
from ..core.tissue.slices import are_artifact_free
from ..io.kinds import Kind
from ..io.scans import Scan
from ..options import Options
from .bold.estimation import MotionEstimator
from .screening import SAME_PLACE, MotionScreen, screen_motion

TYPICAL_VOLUMES, LOOKS_AT = 5, 6
# Of the volumes that it looks at, fMRIPrep averages the unsteady ones or else the last few.
FMRIPREP_LOOKS_AT, FMRIPREP_AVERAGES, UNSTEADY_SCORE = 40, 20, 3.5 / 0.6745


def finite(volume: Array) -> Array:
    """With 0 for each NaN or infinity, which would otherwise spread along its whole column."""
    return volume if np.isfinite(volume).all() else np.nan_to_num(volume, posinf=0, neginf=0)


def count_non_steady_state(means: Array) -> int:
    """How many volumes come before the steady state, by fMRIPrep's rule for their means."""
    gaps = np.abs(means[:FMRIPREP_LOOKS_AT] - np.median(means[:FMRIPREP_LOOKS_AT]))
    return int(np.argmin(gaps > UNSTEADY_SCORE * np.median(gaps)))


@dataclass(frozen=True)
class Run:
    """With ``check_motion``, its typical volume is of the place where the head mostly is."""

    scan: Scan
    options: Options
    check_motion: bool

    @property
    def can_be_tracked(self) -> bool:
        scan = self.scan
        like = len(scan.unweighted(self.options)) > 1 and not scan.is_diffusion
        return like and scan.content.kind is Kind.MAGNITUDE

    @cached_property
    def candidates(self) -> list[int]:
        """The volumes that may stand for the run: a DWI's first b=0, or one type of ASL's."""
        scan, indices = self.scan, self.scan.unweighted(self.options)
        if scan.bvals is not None and self.options.realign and indices[1:]:
            return [self.first_artifact_free(indices)]
        if scan.bvals is not None:
            own = scan.selection or range(scan.series.count)
            return indices[:1] or [min(own, key=scan.bvals.__getitem__)]
        if scan.is_diffusion and self.options.realign:
            return [0]
        return indices or [0]

    @cached_property
    def screen(self) -> MotionScreen | None:
        if not (self.check_motion and self.can_be_tracked):
            return None
        series = self.scan.series
        first = Image(np.maximum(self.volume(self.first_artifact_free(self.candidates)), 0), series.affine)
        return screen_motion(first, map(finite, series.volumes(self.candidates)))

    @cached_property
    def typical_volumes(self) -> list[Array]:
        count = min(TYPICAL_VOLUMES, self.options.max_volumes)
        places = self.screen.usual(count) if self.screen else range(len(self.candidates))[:count]
        volumes = list(self.scan.series.volumes([self.candidates[place] for place in places]))
        return list(compress(volumes, are_artifact_free(map(finite, volumes)))) if self.screen else volumes

    @cached_property
    def typical(self) -> EpiImage:
        volumes = [*map(finite, self.typical_volumes)]
        middle = np.median(volumes, axis=0) if volumes[1:] else volumes[0]
        signed = self.scan.content.kind is Kind.COMPONENT
        data = np.abs(middle) if signed else np.maximum(middle, 0)
        return EpiImage(data, self.scan.series.affine, self.scan.encoding)

    def volume(self, index: int) -> Array:
        return finite(next(self.scan.series.volumes([index])))

    def first_artifact_free(self, indices: Sequence[int]) -> int:
        """Of the first few, one that is neither blank nor spoilt by motion within the volume."""
        volumes = self.scan.series.volumes(indices[:LOOKS_AT])
        return indices[int(are_artifact_free(map(finite, volumes)).argmax())]

    def motion_at(self, place: int, field: Array) -> Array:
        """From the usual position to that in one of the candidates."""
        if self.screen is None or self.screen.distances[place] < SAME_PLACE:
            return np.eye(4)
        found = MotionEstimator(self.typical, field).track(self.volume(self.candidates[place]))
        return np.eye(4) if found is None else found

    def furthest(self) -> int:
        return int(self.screen.distances.argmax()) if self.screen else 0

    def fmripreps_reference(self) -> int:
        """The volume whose head position fMRIPrep's reference has, where there is no sbref."""
        if self.screen is None:
            return 0
        means = self.screen.means[:FMRIPREP_LOOKS_AT]
        return 0 if count_non_steady_state(means) > 1 else max(len(means) - FMRIPREP_AVERAGES, 0)
