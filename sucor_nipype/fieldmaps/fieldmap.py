"""The one type that every field ends as, and the one way to open it."""

from __future__ import annotations

import hashlib
import os
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..core.space.image import Image
from ..core.space.rigid import motion_matrix
from ..core.space.types import Array
from ..core.tissue.missing_data import finite
from ..errors import SucorError
from ..fsl import formats as fsl
from ..io.layout import EstimateFolder
from ..io.nifti import ImageFile, open_image, stem
from ..io.phase import HZ_PER_UNIT, PHASES, suffix_of
from ..io.record import Record, as_record, read_record
from ..io.scans import Scan
from ..io.sidecars import read_metadata

NOT_THE_FIELD = ("coeff", "support", "misplaced", "epi_", "magnitude_")


@dataclass(frozen=True)
class Fieldmap:
    """A B0 field, however it was estimated. Its world coordinates are the head's.

    Attributes
    ----------
    hertz
        The field.
    reference
        An undistorted image of the head in the same position, if there is one.
    record
        How it was made and how far it can be trusted, if SuCor made it.
    path
        The file that it was read from.
    """

    hertz: Image
    reference: ImageFile | None = None
    record: Record | None = None
    path: Path | None = None

    @property
    def reference_is_epi(self) -> bool:
        """False for a gradient-echo magnitude, whose contrast is no guide to a run's."""
        return self.record is None or self.record.kind != "gre"

    def pose_in(self, scan: Scan, among: list[int]) -> tuple[int, Array] | None:
        """If one of some volumes went into the field: which, and the pose that was found for it."""
        affine, shape = self.hertz.affine, self.hertz.data.shape
        for source in self.record.scans if self.record else ():
            if (index := source.pose_volume) is None or index not in among:
                continue
            if source.phase_encoding_direction != scan.encoding.code:
                continue  # one of the two labels is wrong, which registration will show
            volume = Image(next(scan.series.volumes([index])), scan.series.affine)
            if checksum(volume, affine) == source.checksum:
                motion = np.array(source.rotation_degrees), np.array(source.translation_mm)
                return index, motion_matrix(*motion, affine, shape)
        return None


def checksum(volume: Image, field_affine: Array) -> str:
    """Tells a source of a field from any other volume, whatever its file is called."""
    parts = np.maximum(finite(volume.data), 0).T, volume.affine, field_affine
    values = (np.ascontiguousarray(part, "<f4") + np.float32(0) for part in parts)  # no -0
    return hashlib.sha256(b"".join(part.tobytes() for part in values)).hexdigest()[:16]


def load_fieldmap(
    source: str | ImageFile,
    scan: ImageFile,
    reference: ImageFile | None = None,
    coefficients_first: bool = False,
) -> Fieldmap:
    """Open a field with its units, its reference and its record. Every route does so here.

    Parameters
    ----------
    source
        An image, a file's name, or the name that topup got as ``--out``.
    scan
        One that is to be corrected. topup's coefficients do not know their place, and take its.
    reference
        In place of the one that SuCor wrote beside the field.
    coefficients_first
        Whether a name means topup's output even if a file has that very name, as in FSL.

    Returns
    -------
    Fieldmap
    """
    if isinstance(source, str):
        is_file = os.path.isfile(source) and not coefficients_first
        is_base = fsl.stored_as(source, "_fieldcoef") and not is_file
        source = open_image(fsl.input_name(source, "_fieldcoef" if is_base else ""))
    if (path := source.stored_at) is None:
        return Fieldmap(in_hertz(source, "Hz"), reference)
    if fsl.are_coefficients(source):
        return Fieldmap(fsl.read_fieldcoef(path, scan), reference, path=path)
    if any(f"_desc-{kind}" in path.name for kind in NOT_THE_FIELD):
        remedy = "Give the file that ends in desc-preproc_fieldmap.nii.gz"
        raise SucorError(path, "is not the field itself", remedy)
    if suffix_of(path.name) in PHASES:
        remedy = "Make a field of it with sucor-estimate"
        raise SucorError(path, "is a phase image, and not a field", remedy)
    metadata, folder, record = read_metadata(path), EstimateFolder(path.parent), None
    beside = path.parent / Path(str(metadata.get("AnatomicalReference"))).name
    with suppress(SucorError):  # the field can be applied without its record
        if path == folder.image("fieldmap") and folder.sidecar.exists():
            beside = folder.image("corrected")
            record = read_record(folder.sidecar, Record)
        elif "SucorFormatVersion" in metadata:
            record = as_record(metadata, Record, path.with_name(f"{stem(path)}.json"))
    reference = reference or (open_image(beside) if beside.is_file() else None)
    return Fieldmap(in_hertz(source, str(metadata.get("Units", "Hz"))), reference, record, path)


def in_hertz(series: ImageFile, units: str) -> Image:
    field = series.single()
    if not np.isfinite(field.data).all():
        remedy = "Give a field in Hz that is finite everywhere"
        raise SucorError(series.name, "has NaN or infinite values", remedy)
    if units.strip().lower() not in HZ_PER_UNIT:
        raise SucorError(series.name, f"its Units are {units!r}", "Give a field in Hz, rad/s or T")
    return Image(field.data * np.float32(HZ_PER_UNIT[units.strip().lower()]), field.affine)
