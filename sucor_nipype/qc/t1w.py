"""How well a scan agrees with the T1w, before and after its correction."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..core.registration.anatomical import Coregistrar
from ..core.space.image import Image
from ..core.space.types import Array
from ..core.tissue.masking import brain_mask
from ..core.tissue.missing_data import finite
from ..core.tissue.statistics import diameter
from ..io.gradients import read_bvals
from ..io.nifti import ImageFile
from ..io.sidecars import inherited_files


@dataclass(frozen=True)
class Agreement:
    """``to_t1w`` takes world points of the corrected scan. The rest is mutual information."""

    anatomy: Coregistrar
    to_t1w: Array
    before: float
    after: float

    @property
    def aligned(self) -> Image:
        return self.anatomy.t1w.moved(np.linalg.inv(self.to_t1w))

    def with_and_without(self, raw: Image, corrected: Image, pose: Array) -> tuple[float, float]:
        """The T1w's information about a scan in which the head has a ``pose``: raw, then
        corrected."""
        brain = brain_mask(corrected, self.anatomy.size)
        brain, motion = brain if brain.any() else ~brain, pose @ np.linalg.inv(self.to_t1w)
        before, after = (
            self.anatomy.outline_information(i, brain, motion) for i in (raw, corrected)
        )
        return before, after


def unweighted_volume(series: ImageFile, tables: ImageFile) -> Image:
    """The first volume with the lowest b-value, by the bval file beside ``tables``, if any."""
    found = inherited_files(tables.path, ".bval") if tables.path else []
    index = int(read_bvals(found[-1], series.count).argmin()) if found else 0
    return Image(finite(next(series.volumes([index]))), series.affine)


def compare_with_t1w(
    t1w: Image, before: Image, after: Image, brain: Image | None = None
) -> Agreement | None:
    """None if the T1w cannot be aligned to the corrected scan."""
    grid, size = (after.affine, after.data.shape), diameter(after)
    mask = brain_mask(after, size) if brain is None else brain.on_grid(*grid) > 0.5
    anatomy = Coregistrar(t1w, size)
    if not mask.any() or (fit := anatomy.search(after, mask)) is None:
        return None
    uncorrected = anatomy.information_before(Image(before.on_grid(*grid), after.affine), mask, fit)
    return Agreement(anatomy, np.linalg.inv(fit.motion), uncorrected, fit.information)
