"""Saving an estimate in its folder."""

from __future__ import annotations

from pathlib import Path

from ..core.parallel import each
from ..core.space.types import Array
from ..fieldmaps.solution import Solution
from ..io.atomic import write_json
from ..io.layout import EstimateFolder
from ..io.nifti import image_like, write_image
from ..io.record import to_json
from ..qc import Assessment

IMAGES = ("fieldmap", "corrected", "mask", "support", "misplaced")


def save_estimate(folder: EstimateFolder, solution: Solution, result: Assessment) -> None:
    """The sidecar is removed first and written last, so it vouches for the images."""
    folder.sidecar.unlink(missing_ok=True)
    images = zip(map(folder.image, IMAGES), [solution.fit.field, *result.images], strict=True)
    each(lambda image: save_on_field_grid(*image, solution), images)
    write_json(folder.sidecar, to_json(result.record))


def save_on_field_grid(path: Path, data: Array, solution: Solution) -> Path:
    return write_image(path, image_like(solution.scans[0].series.image, data))
