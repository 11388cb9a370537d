"""How well a scan agrees with the T1w, before and after its correction."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..core.registration.anatomical import Coregistrar
from ..core.space.image import Image
from ..core.space.types import Array
from ..core.tissue.masking import brain_mask
from ..core.tissue.statistics import diameter
from ..errors import SucorError
from ..io.gradients import read_bvals
from ..io.nifti import ImageFile
from ..io.sidecars import companions
from .runs import finite


@dataclass(frozen=True)
class Agreement:
    """``to_t1w`` takes world points of the corrected scan, on whose grid the arrays are."""

    to_t1w: Array
    aligned: Array
    mask: Array
    before: float
    after: float


def unweighted_volume(series: ImageFile, tables: ImageFile) -> Image:
    """The first volume with the lowest b-value, by the bval file beside ``tables``, if any."""
    found = companions(tables.path, ".bval") if tables.path else []
    index = int(read_bvals(found[-1], series.count).argmin()) if found else 0
    return Image(finite(next(series.volumes([index]))), series.affine)


def compare_with_t1w(
    t1w: ImageFile, before: Image, after: Image, brain: Image | None = None
) -> Agreement:
    grid, size = (after.affine, after.data.shape), diameter(after)
    mask = brain_mask(after, size) if brain is None else brain.on_grid(*grid) > 0.5
    anatomy = Coregistrar(t1w.opening(), size)
    if not mask.any() or (fit := anatomy.search(after, mask)) is None:
        remedy = "Check that it is of the same head, and that any mask covers the brain"
        raise SucorError(t1w.name, "could not be aligned to the scan", remedy)
    uncorrected = anatomy.information_before(Image(before.on_grid(*grid), after.affine), mask, fit)
    aligned = anatomy.t1w.moved(fit.motion).shrunk(float(after.zooms.min()) / 1.5).on_grid(*grid)
    return Agreement(np.linalg.inv(fit.motion), aligned, mask, uncorrected, fit.information)
