"""Opening a field that a user names: SuCor's, topup's, or any map with known units."""

from __future__ import annotations

import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..core.space.image import Image
from ..core.space.types import Array
from ..errors import SucorError
from ..fsl import formats as fsl
from ..io.nifti import ImageFile, open_image, stem
from ..io.sidecars import read_metadata
from ..pipeline.estimate_folder import EstimateFolder

PROTON_HZ_PER_TESLA = 42.577478e6
HZ_PER_UNIT = {"hz": 1, "rad/s": 1 / (2 * np.pi), "t": PROTON_HZ_PER_TESLA}


@dataclass(frozen=True)
class FoundField:
    """A field in Hz, with the reference that SuCor wrote for it or the movements that topup did."""

    path: Path
    field: Image
    reference: Path | None = None
    movpar: Path | None = None

    def motions(self) -> list[Array]:
        """The motion of each volume that topup was given."""
        if self.movpar is None:
            cause = "has no _movpar.txt for --inindex"
            raise SucorError(self.path, cause, "Give the name that topup got as --out")
        zooms = fsl.stated_zooms(open_image(self.path))
        space = fsl.FslSpace(self.field.affine, self.field.data.shape, zooms)
        return [space.motion(row) for row in fsl.read_movpar(self.movpar)]

    def motion(self, row: int) -> Array:
        if not 1 <= row <= len(motions := self.motions()):
            cause = f"has {len(motions)} rows, and row {row} is needed"
            remedy = "Give --inindex as the scan's row in acqparams, counted from 1"
            raise SucorError(self.movpar or self.path, cause, remedy)
        return motions[row - 1]


def find_field(name: str, scan: ImageFile, coefficients_first: bool = False) -> FoundField:
    """topup's coefficients do not know their place, so they take the grid of ``scan``."""
    is_base = fsl.stored_as(name, "_fieldcoef") and (coefficients_first or not os.path.isfile(name))
    path = fsl.input_name(name, "_fieldcoef" if is_base else "")
    series = open_image(path)
    if (
        stem(path).endswith("_fieldcoef")
        or series.image.header["intent_code"] in fsl.COEFFICIENT_INTENTS
    ):
        movpar = path.with_name(stem(path).removesuffix("_fieldcoef") + "_movpar.txt")
        return FoundField(path, fsl.read_fieldcoef(path, scan), movpar=movpar)
    if any(
        f"_desc-{kind}" in path.name
        for kind in ("coeff", "support", "misplaced", "epi_", "magnitude_")
    ):
        raise SucorError(
            path,
            "is not the field itself",
            "Give the file that ends in desc-preproc_fieldmap.nii.gz",
        )

    metadata, field = read_metadata(path), read_field(series)
    folder, reference = EstimateFolder(path.parent), None
    if path == folder.image("fieldmap") and folder.sidecar.exists():
        reference = folder.image("corrected")
    elif isinstance(named := metadata.get("AnatomicalReference"), str) and named:
        reference = path.parent / Path(named).name
    return FoundField(path, field, reference if reference and reference.is_file() else None)


def read_field(series: ImageFile) -> Image:
    """A dense field in Hz. A sidecar beside its file may give other units."""
    field = series.single()
    if not np.isfinite(field.data).all():
        remedy = "Give a field in Hz that is finite everywhere"
        raise SucorError(series.name, "has NaN or infinite values", remedy)
    units = str((read_metadata(series.path) if series.path else {}).get("Units", "Hz"))
    if units.strip().lower() not in HZ_PER_UNIT:
        raise SucorError(series.name, f"its Units are {units!r}", "Give a field in Hz, rad/s or T")
    return Image(field.data * np.float32(HZ_PER_UNIT[units.strip().lower()]), field.affine)
