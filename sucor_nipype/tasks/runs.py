"""A scan as a run: the volume that stands for it, and where its head goes."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..console import with_progress
from ..core.hmc.estimation import MotionEstimator
from ..core.hmc.screening import SAME_PLACE, MotionScreen, screen_motion
from ..core.parallel import in_blocks
from ..core.space.image import EpiImage, Image
from ..core.space.types import Array
from ..io.kinds import Kind
from ..io.scans import EpiFile
from ..options import Options

TYPICAL_VOLUMES = 5
# Of the volumes that it looks at, fMRIPrep averages the unsteady ones or else the last few.
FMRIPREP_LOOKS_AT, FMRIPREP_AVERAGES, UNSTEADY_SCORE = 40, 20, 3.5 / 0.6745
ACQUIRED = ("control", "label", "m0scan")


def finite(volume: Array) -> Array:
    """With 0 for each NaN or infinity, which would otherwise spread along its whole column."""
    return volume if np.isfinite(volume).all() else np.nan_to_num(volume, posinf=0, neginf=0)


@dataclass(frozen=True)
class Run:
    """If it is ``screened``, its typical volume is of the place where the head mostly is."""

    scan: EpiFile
    options: Options
    screened: bool

    @property
    def is_diffusion(self) -> bool:
        return self.scan.content.suffix == "dwi" or bool(np.any(self.scan.bvals))

    @property
    def can_be_tracked(self) -> bool:
        scan = self.scan
        like = len(scan.unweighted(self.options)) > 1 and not self.is_diffusion
        return like and scan.content.kind is Kind.MAGNITUDE

    @cached_property
    def candidates(self) -> list[int]:
        """The volumes that may stand for the run: a DWI's first b=0, or one type of ASL's."""
        scan, indices = self.scan, self.scan.unweighted(self.options)
        if scan.bvals is not None:
            return indices[:1] or [int(scan.bvals.argmin())]
        return indices or [0]

    @cached_property
    def screen(self) -> MotionScreen | None:
        if not (self.screened and self.can_be_tracked):
            return None
        series = self.scan.series
        first = Image(np.maximum(self.volume(self.candidates[0]), 0), series.affine)
        return screen_motion(first, map(finite, series.volumes(self.candidates)))

    @cached_property
    def typical_volumes(self) -> list[Array]:
        count = min(TYPICAL_VOLUMES, self.options.max_volumes)
        places = self.screen.usual(count) if self.screen else range(len(self.candidates))[:count]
        return list(self.scan.series.volumes([self.candidates[place] for place in places]))

    @cached_property
    def typical(self) -> EpiImage:
        volumes = [*map(finite, self.typical_volumes)]
        middle = np.median(volumes, axis=0) if volumes[1:] else volumes[0]
        signed = self.scan.content.kind is Kind.COMPONENT
        data = np.abs(middle) if signed else np.maximum(middle, 0)
        return EpiImage(data, self.scan.series.affine, self.scan.encoding)

    def volume(self, index: int) -> Array:
        return finite(next(self.scan.series.volumes([index])))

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
        gaps = np.abs(means - np.median(means))
        unsteady = (gaps[:2] > UNSTEADY_SCORE * np.median(gaps)).all()
        return 0 if unsteady else max(len(means) - FMRIPREP_AVERAGES, 0)

    def estimators(self, field: Array) -> dict[str, MotionEstimator]:
        """One for each type of ASL volume, made from neighbours, so that no label is a motion."""
        series, types = self.scan.series, np.array(self.scan.content.volume_types)
        if not types.size:
            return {"": MotionEstimator(self.typical, field)}
        found = {name: np.flatnonzero(types == name) for name in ACQUIRED if name in types}
        usual = np.array([], int)
        for indices in list(found.values())[:1]:
            first = Image(self.volume(indices[0]), series.affine)
            places = screen_motion(first, map(finite, series.volumes(indices.tolist()))).usual(
                TYPICAL_VOLUMES
            )
            usual = indices[places]
        estimators = {}
        for name, indices in found.items():
            nearest = np.unique(indices[np.abs(indices[:, None] - usual).argmin(axis=0)])
            middle = np.median([*map(finite, series.volumes(nearest.tolist()))], axis=0)
            estimators[name] = MotionEstimator(
                replace(self.typical, data=np.maximum(middle, 0)), field
            )
        return estimators

    def motions(self, field: Array) -> list[Array | None]:
        """From the usual position to each volume's; None where that cannot be told."""
        series, estimators = self.scan.series, self.estimators(field)
        types = self.scan.content.volume_types or [""] * series.count

        def track(typed: tuple[str, Array]) -> Array | None:
            name, volume = typed
            return estimators[name].track(finite(volume)) if name in estimators else None

        found = in_blocks(track, zip(types, series.volumes(), strict=True), field.size)
        return list(with_progress(found, series.count, f"{self.scan.name}: finding the motion"))
