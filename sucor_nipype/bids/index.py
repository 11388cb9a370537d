"""One subject's images. Nothing of any other subject is opened or listed."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ..errors import SucorError
from ..io.encoding import DIRECTION, Remedies
from ..io.nifti import open_image, stem
from ..io.scans import EpiFile, open_scan
from ..io.sidecars import name_parts, read_metadata, text_list
from ..options import Options

SERIES_SUFFIXES = ("bold", "dwi", "sbref", "asl", "m0scan")
GRE_SUFFIXES = ("fieldmap", "phasediff", "phase1")
LINK_KEYS = ("B0FieldIdentifier", "B0FieldSource", "IntendedFor")
DATATYPES = ("anat", "dwi", "fmap", "func", "perf")
LABEL = re.compile(r"[A-Za-z0-9+]+")


@dataclass(frozen=True, eq=False)
class BidsFile:
    """An image with its metadata. An EPI image has either a ``scan`` or a ``problem``."""

    path: Path
    relative: str
    entities: Mapping[str, str]
    suffix: str
    metadata: Mapping[str, Any] = field(default_factory=dict)
    links: Mapping[str, list[str]] = field(default_factory=lambda: {key: [] for key in LINK_KEYS})
    scan: EpiFile | None = None
    problem: SucorError | None = None
    overridden: bool = False

    @property
    def name(self) -> str:
        return self.path.name

    @property
    def datatype(self) -> str:
        return self.path.parent.name

    @property
    def session(self) -> str | None:
        folder = self.path.parent.parent.name
        return folder[4:] if folder.startswith("ses-") else None

    @property
    def is_magnitude(self) -> bool:
        return self.entities.get("part", "mag") == "mag"

    @property
    def is_fieldmap_epi(self) -> bool:
        return self.datatype == "fmap" and self.suffix in ("epi", "m0scan")

    @property
    def is_series(self) -> bool:
        return self.datatype in ("dwi", "func", "perf") and self.suffix in SERIES_SUFFIXES

    def key_without(self, *entities: str) -> tuple[Any, ...]:
        """What two files share when their names differ only in these entities and the suffix."""
        return self.path.parent, *sorted(
            item for item in self.entities.items() if item[0] not in entities
        )


def natural(text: str) -> list[int | str]:
    """A sort key that puts run-2 before run-10."""
    return [int(part) if part.isdecimal() else part for part in re.split(r"(\d+)", text)]


def subject_labels(root: Path, requested: Iterable[str] = ()) -> list[str]:
    if not root.is_dir():
        raise SucorError(root, "is not a folder", "Give the root of a BIDS dataset")
    labels = [label.removeprefix("sub-") for label in requested]
    if not labels:
        labels = [
            entry.name[4:]
            for entry in os.scandir(root)
            if entry.name.startswith("sub-") and entry.is_dir()
        ]
    if not labels:
        raise SucorError(root, "has no sub-* folders", "Give the root of a BIDS dataset")
    return sorted(set(labels), key=natural)


def index_subject(
    root: Path, label: str, options: Options, pe_dirs: Mapping[str, str]
) -> list[BidsFile]:
    """``pe_dirs`` gives the direction of each file whose name contains one of its keys."""
    folder = root / f"sub-{label}"
    if not LABEL.fullmatch(label):
        raise SucorError(
            folder, "is not a BIDS subject", "Use only letters and digits in its label"
        )
    if not folder.is_dir():
        raise SucorError(folder, "does not exist", "Check --participant-label")
    paths = [
        parent / datatype / name
        for parent in (folder, *folder.glob("ses-*"))
        for datatype in DATATYPES
        if (parent / datatype).is_dir()
        for name in os.listdir(parent / datatype)
        if name.startswith("sub-") and name.endswith((".nii", ".nii.gz"))
    ]
    paths.sort(key=lambda path: natural(path.relative_to(root).as_posix()))
    return [read_file(root, path, options, pe_dirs) for path in paths]


def read_file(root: Path, path: Path, options: Options, pe_dirs: Mapping[str, str]) -> BidsFile:
    names = path, path.relative_to(root).as_posix(), *name_parts(stem(path))
    bare = BidsFile(*names)
    is_epi = (bare.is_fieldmap_epi or bare.is_series) and bare.is_magnitude
    metadata, links = bare.metadata, bare.links
    try:
        if bare.suffix == "T1w":
            open_image(path)
        if not is_epi and bare.suffix not in GRE_SUFFIXES:
            return bare
        metadata = read_metadata(path)
        links = {key: text_list(metadata, key, path) for key in LINK_KEYS}
        if not is_epi:
            return BidsFile(*names, metadata, links)
        if path.name.endswith(".nii") and os.path.lexists(f"{path}.gz"):
            raise SucorError(path, "exists as both .nii and .nii.gz", "Remove one")
        # The longest pattern is the most specific.
        matches = sorted((pattern for pattern in pe_dirs if pattern in path.name), key=len)
        override = {DIRECTION: pe_dirs[matches[-1]]} if matches else {}
        axis = metadata.get("PhaseEncodingAxis")
        axis = axis if axis in ("i", "j", "k") else "j"
        remedies = Remedies(
            direction=f"pass --pe-dir {stem(path)}={axis} (or ={axis}-, as the protocol says)",
            readout="pass --fallback-total-readout-time 0.05",
        )
        scan = open_scan(path, options, metadata, override, remedies)
        return BidsFile(*names, scan.metadata, links, scan, overridden=bool(override))
    except SucorError as error:
        return BidsFile(*names, metadata, links, problem=error)
