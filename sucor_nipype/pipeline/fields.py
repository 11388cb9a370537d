"""The field that a user names: one that is ready, or a gradient-echo map that is yet to be
fitted."""

from __future__ import annotations

import os
from pathlib import Path

from ..fieldmaps.fieldmap import Fieldmap, load_fieldmap
from ..fieldmaps.phase import solve_phase
from ..io.nifti import ImageFile, image_like, open_image
from ..io.phase import PHASES, files_of_map, open_map, suffix_of
from ..io.sidecars import read_metadata
from ..options import Options
from ..qc import assess


def open_field(source: str | ImageFile, scan: ImageFile, reference: ImageFile | None) -> Fieldmap:
    """`load_fieldmap`, but that a phase, or a ``_fieldmap`` with its magnitude, is fitted first.

    The ``reference`` of a phase stands for its magnitude.
    """
    path = Path(source) if isinstance(source, str) else source.stored_at
    if not (path and os.path.lexists(path) and is_raw_map(path, reference)):
        return load_fieldmap(source, scan, reference)
    series = open_image(path) if isinstance(source, str) else source
    solution = solve_phase(open_map(series, read_metadata(path), reference))
    magnitude = ImageFile(image_like(series.image, solution.averages[0].data), series.name)
    return Fieldmap(solution.field, magnitude, assess(solution, Options()).record, path)


def is_raw_map(path: Path, reference: ImageFile | None) -> bool:
    return suffix_of(path.name) in PHASES or (reference is None and bool(files_of_map(path)))
