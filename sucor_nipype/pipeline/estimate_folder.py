"""The folder in which an estimate is saved."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

from ..core.parallel import each
from ..core.space.types import Array
from ..fieldmaps.solution import Solution
from ..io.atomic import write_json
from ..io.nifti import image_like, write_image
from ..io.record import to_json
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
        self.sidecar.unlink(missing_ok=True)
        each(
            lambda pair: self.save_image(pair[0], solution, pair[1]),
            zip(IMAGES, [solution.fit.field, *result.images], strict=True),
        )
        write_json(self.sidecar, to_json(result.record))

    def save_image(self, name: str, solution: Solution, data: Array) -> Path:
        return write_image(self.image(name), image_like(solution.scans[0].series.image, data))
