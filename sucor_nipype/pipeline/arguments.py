"""The Python functions' arguments, as what the path takes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..errors import SucorError
from ..fieldmaps.fieldmap import Fieldmap
from ..io.encoding import DIRECTION, READOUT, Remedies, read_encoding
from ..io.nifti import ImageFile, checked_image
from ..io.phase import GradientEchoMap, open_map
from ..io.scans import Scan, load_scan
from ..io.sidecars import read_metadata
from ..options import Options
from .fields import open_field


def as_scans(
    images: Sequence[Any],
    pe_dirs: Sequence[str],
    readout_times: float | Sequence[float],
    metadata: Mapping[str, Any] | None = None,
    tables: Mapping[str, ArrayLike | None] | None = None,
) -> list[Scan]:
    times = np.ravel(readout_times).tolist()
    times *= len(images) if len(times) == 1 else 1
    if not 0 < len(images) == len(pe_dirs) == len(times):
        cause = (
            f"there are {len(images)}, with {len(pe_dirs)} directions and "
            f"{len(times)} readout times"
        )
        raise SucorError("images", cause, "Give one of each for every image")
    scans = []
    for number, (image, direction, seconds) in enumerate(
        zip(images, pe_dirs, times, strict=True), 1
    ):
        series = as_file(image, f"image {number}")
        stated = {DIRECTION: direction, READOUT: seconds}
        encoding = read_encoding(stated, series.shape, series.name, Options(), Remedies())
        scans.append(
            load_scan(series, Options(), overrides=metadata, encoding=encoding, tables=tables)
        )
    return scans


def as_map(image: Any, magnitude: Any, metadata: Mapping[str, Any] | None) -> GradientEchoMap:
    series = as_file(image, "image 1")
    stored = read_metadata(series.stored_at) if series.stored_at else {}
    given = None if magnitude is None else as_file(magnitude, "magnitude")
    return open_map(series, stored | dict(metadata or {}), given)


def as_file(image: Any, role: str) -> ImageFile:
    return checked_image(image, str(getattr(image, "get_filename", lambda: None)() or role))


def as_fieldmap(fieldmap: Any, reference: Any, scan: Scan) -> Fieldmap:
    head = None if reference is None else as_file(reference, "reference")
    return open_field(as_file(fieldmap, "fieldmap"), scan.series, head)
