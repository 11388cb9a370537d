"""What a field is to be estimated from: EPI scans, or the files of one gradient-echo map."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ..options import Options
from .encoding import Remedies
from .nifti import open_image
from .phase import GradientEchoMap, map_among
from .scans import Scan, load_scans


def load_sources(
    paths: Sequence[Path],
    options: Options,
    remedies: Remedies,
    pe_dirs: Sequence[str] | None = None,
    readout_times: Sequence[float] | None = None,
    metadata: Sequence[Mapping[str, Any]] | None = None,
    has_anatomy: bool = False,
) -> list[Scan] | GradientEchoMap:
    """`load_scans`, unless the files are a map. A scan with a PE direction may have any name."""
    if not (pe_dirs or has_anatomy):
        stated = metadata[0] if metadata and not metadata[1:] else None
        if found := map_among([*map(open_image, paths)], stated):
            return found
    return load_scans(paths, options, remedies, pe_dirs, readout_times, metadata)
