"""The folder in which an estimate is saved."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..core.parallel import each
from ..core.space.image import Image
from ..io.atomic import write_json
from ..io.nifti import image_like, open_image, write_image
from ..io.record import Record, read_record, to_json
from ..io.solution import Solution
from ..qc import Assessment

IMAGES = ("fieldmap", "corrected", "mask", "support", "misplaced")


@dataclass(frozen=True)
class EstimateFolder:
    folder: Path

    def image(self, name: str) -> Path:
        return self.folder / f"{name}.nii.gz"

    @property
    def sidecar(self) -> Path:
        return self.folder / "sucor.json"

    def save(self, solution: Solution, result: Assessment) -> None:
        """The sidecar is removed first and written last, so it vouches for the images."""
        like = solution.scans[0].series.image
        self.sidecar.unlink(missing_ok=True)
        each(
            lambda pair: write_image(self.image(pair[0]), image_like(like, pair[1])),
            zip(IMAGES, [solution.fit.field, *result.images], strict=True),
        )
        write_json(self.sidecar, to_json(result.record))

    def save_pair(self, solution: Solution, result: Assessment) -> Path:
        """The opposed pair in four volumes: both before correction, then both after."""
        stack = np.stack([*result.before, *result.after], axis=-1)
        return write_image(self.image("pair"), image_like(solution.scans[0].series.image, stack))

    def load(self) -> tuple[Image, Assessment]:
        """The field and its assessment, from a folder that also has the pair."""
        field, corrected, mask, support, misplaced = (
            open_image(self.image(name)).single() for name in IMAGES
        )
        pair = list(open_image(self.image("pair")).volumes())
        record = read_record(self.sidecar, Record)
        return field, Assessment(
            corrected.data, mask.data > 0, support.data, misplaced.data, pair[:2], pair[2:], record
        )
