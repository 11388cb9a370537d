"""Finding the JSON, bval and bvec files of a scan, by BIDS's inheritance principle."""

from __future__ import annotations

import os
from collections.abc import Mapping
from functools import lru_cache
from pathlib import Path
from typing import Any

from ..errors import SucorError
from .nifti import stem
from .text import as_number, read_json

LINK_KEYS = ("B0FieldIdentifier", "B0FieldSource", "IntendedFor")
PART_LABELS = ("mag", "magnitude", "phase", "real", "imag")


def name_parts(name: str) -> tuple[dict[str, str], str]:
    """The key-value pairs and the suffix of a BIDS name without its extension."""
    *pairs, suffix = name.split("_")
    return dict(pair.partition("-")[::2] for pair in pairs), suffix


def run_entities(entities: Mapping[str, str]) -> list[tuple[str, str]]:
    """What the echoes and parts of a run share, whichever entity names the part."""
    varying = {"echo", "part"}
    if entities.get("rec", "").lower() in PART_LABELS:
        varying.add("rec")
    return sorted(item for item in entities.items() if item[0] not in varying)


def echo_rank(entities: Mapping[str, str], metadata: Mapping[str, Any]) -> tuple[float, str]:
    """A sort key that puts the shortest echo first."""
    return as_number(metadata.get("EchoTime")) or 0, entities.get("echo", "").zfill(4)


def inheriting_folders(scan: Path) -> list[Path]:
    """From the dataset's root down to the scan's folder. Outside a dataset there are none."""
    subject = name_parts(stem(scan))[0].get("sub")
    parents = list(scan.parents)[:4]
    for depth, folder in enumerate(parents[:3]):
        if folder.name == f"sub-{subject}":
            return parents[: depth + 2][::-1]
    return []


def is_in_raw_dataset(scan: Path) -> bool:
    folders = inheriting_folders(Path(os.path.abspath(scan)))
    if not folders:
        return False
    description = folders[0] / "dataset_description.json"
    return not (description.is_file() and read_json(description).get("DatasetType") == "derivative")


@lru_cache(maxsize=64)
def _sidecar_names(folder: Path, _changed: int) -> list[str]:
    return sorted(
        name
        for name in os.listdir(folder)
        if name.endswith((".json", ".bval", ".bvec", "aslcontext.tsv"))
    )


def inherited_files(scan: Path, extension: str) -> list[Path]:
    """The files with this extension that apply to a scan, the most specific last."""
    scan = Path(os.path.abspath(scan))  # links keep their own names: DataLad's targets have none
    beside = scan.with_name(stem(scan) + extension)
    entities, suffix = name_parts(stem(scan))
    found = []
    for folder in inheriting_folders(scan):
        level = []
        for name in _sidecar_names(folder, folder.stat().st_mtime_ns):
            pairs, its_suffix = name_parts(name.removesuffix(extension))
            if (
                name.endswith(extension)
                and its_suffix == suffix
                and pairs.items() <= entities.items()
            ):
                level.append((len(pairs), folder / name))
        found += [path for _, path in sorted(level) if path != beside]
    return [*found, beside] if os.path.lexists(beside) else found


def read_metadata(scan: Path) -> dict[str, Any]:
    """A scan's sidecars, merged from the top of the dataset down."""
    metadata: dict[str, Any] = {}
    for path in inherited_files(scan, ".json"):
        metadata |= read_json(path)
    return metadata


def spare_metadata(scan: Path) -> dict[str, Any]:
    """For a job that can do without the sidecars: nothing, if they cannot be read."""
    try:
        return read_metadata(scan)
    except (SucorError, OSError):
        return {}


def text_list(metadata: Mapping[str, Any], key: str, scan: Path) -> list[str]:
    """The value of a key that may be one string or several."""
    value = metadata.get(key)
    items = value if isinstance(value, list) else [] if value is None else [value]
    if any(isinstance(item, bool) or not isinstance(item, str | int) for item in items):
        raise SucorError(scan, f"its {key} is not text", "Give a string or a list of strings")
    return [text for item in items if (text := str(item).strip())]


def shim_setting(metadata: Mapping[str, Any]) -> list[float] | None:
    values = metadata.get("ShimSetting")
    numbers = [as_number(value) for value in values] if isinstance(values, list) else []
    return [float(f"{number:.7g}") for number in numbers if number is not None] or None
