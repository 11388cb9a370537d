"""One subject's images. Nothing of any other subject is opened or listed."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import nibabel as nb

from ..errors import MissingMetadataError, SucorError
from ..io.content import TIME_SERIES
from ..io.encoding import DIRECTION, READOUT, Remedies, assumptions
from ..io.kinds import OVERRULE, Kind, kind_of
from ..io.nifti import ImageFile, open_image, stem
from ..io.phase import MAGNITUDES, GradientEchoMap, open_map
from ..io.scans import Scan, load_scan
from ..io.sidecars import LINK_KEYS, name_parts, read_metadata, run_entities, text_list
from ..options import Options

SERIES_SUFFIXES = ("bold", "cbv", "dwi", "sbref", "asl", "m0scan")
SERIES_FOLDERS = ("dwi", "func", "perf")
ANATOMICAL_SUFFIXES = ("T2w", "T1w", "UNIT1")
LABEL = re.compile(r"[A-Za-z0-9+]+")


@dataclass(frozen=True, eq=False)
class BidsFile:
    """An image with its metadata. One that SuCor could use has a ``scan`` or a ``problem``.

    ``no_source`` says why no field can be estimated from it, and ``no_target`` why it is not to be
    corrected.
    """

    path: Path
    relative: str
    entities: Mapping[str, str]
    suffix: str
    metadata: Mapping[str, Any] = field(default_factory=dict)
    links: Mapping[str, list[str]] = field(default_factory=lambda: {key: [] for key in LINK_KEYS})
    scan: Scan | None = None
    problem: SucorError | None = None
    overridden: bool = False
    stated_direction: str | None = None
    kind: Kind = Kind.MAGNITUDE
    no_source: SucorError | None = None
    no_target: str | None = None
    anatomical: ImageFile | None = None
    phase_map: GradientEchoMap | None = None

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
        return self.kind is Kind.MAGNITUDE

    @property
    def is_fieldmap_epi(self) -> bool:
        return self.datatype == "fmap" and self.suffix in ("epi", "m0scan")

    @property
    def is_phase_map(self) -> bool:
        """Whether it is the file by which a gradient-echo map is known."""
        return self.datatype == "fmap" and self.suffix in MAGNITUDES

    @property
    def is_series(self) -> bool:
        return self.datatype in SERIES_FOLDERS and self.suffix in SERIES_SUFFIXES

    @property
    def is_epi(self) -> bool:
        return self.datatype in SERIES_FOLDERS or self.suffix in (*SERIES_SUFFIXES, "epi")

    @property
    def is_time_series(self) -> bool:
        return self.suffix in TIME_SERIES

    @cached_property
    def run(self) -> tuple[Any, ...]:
        """What the echoes and parts of a run share, whichever entity names the part."""
        return self.path.parent, *run_entities(self.entities)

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
    root: Path,
    label: str,
    options: Options,
    pe_dirs: Mapping[str, str],
    undistorted: Sequence[str] = (),
) -> list[BidsFile]:
    """``pe_dirs`` and ``undistorted`` hold parts of names, and overrule those files' sidecars."""
    folder = root / f"sub-{label}"
    if not LABEL.fullmatch(label):
        raise SucorError(
            folder, "is not a BIDS subject", "Use only letters and digits in its label"
        )
    if not folder.is_dir():
        raise SucorError(folder, "does not exist", "Check --participant-label")
    paths = [
        datatype / name
        for parent in (folder, *folder.glob("ses-*/"))
        for datatype in parent.glob("[!.]*/")
        for name in os.listdir(datatype)
        if name.startswith("sub-") and name.endswith((".nii", ".nii.gz"))
    ]
    paths.sort(key=lambda path: natural(path.relative_to(root).as_posix()))
    files = []
    for path in paths:
        # The longest pattern is the most specific.
        matches = sorted((pattern for pattern in pe_dirs if pattern in path.name), key=len)
        overrides: dict[str, Any] = {DIRECTION: pe_dirs[matches[-1]]} if matches else {}
        if any(pattern in path.name for pattern in undistorted):
            overrides[READOUT] = 0.0
        file = BidsFile(path, path.relative_to(root).as_posix(), *name_parts(stem(path)))
        files.append(read_file(file, options, overrides))
    return files


def read_file(file: BidsFile, options: Options, overrides: Mapping[str, Any]) -> BidsFile:
    """Read as much as the plan needs. A fault is kept with the file, and not raised."""
    try:
        file = with_kind(file)
        if file.suffix in ANATOMICAL_SUFFIXES:
            file = replace(file, anatomical=open_image(file.path))
        if file.is_epi or file.datatype == "fmap":
            file = with_kind(with_links(file))
        elif file.suffix in ANATOMICAL_SUFFIXES:
            with suppress(SucorError):  # its sidecar matters only if it declares a field
                file = with_links(file)
        if file.is_phase_map:
            found = open_map(open_image(file.path), file.metadata)
            file = replace(file, phase_map=found, scan=found.scan)
        elif file.is_epi and not file.no_target:
            # Kept even if the scan cannot be loaded, since it may yet be with `assumptions`.
            file = replace(
                file, metadata={**file.metadata, **overrides}, overridden=DIRECTION in overrides
            )
            file = with_scan(file, options, overrides)
    except SucorError as error:
        return replace(file, problem=error)
    return file


def with_assumptions(file: BidsFile, options: Options) -> BidsFile:
    """A series that lacks its direction or its readout time, made fit for what needs neither."""
    if not isinstance(file.problem, MissingMetadataError):
        return file
    try:
        assumed = assumptions(file.metadata, options, str(file.path))
        return with_scan(replace(file, problem=None), options, assumed)
    except SucorError as error:
        return replace(file, problem=error)


def with_links(file: BidsFile) -> BidsFile:
    metadata = read_metadata(file.path)
    links = {key: text_list(metadata, key, file.path) for key in LINK_KEYS}
    direction = str(metadata[DIRECTION]) if DIRECTION in metadata else None
    return replace(file, metadata=metadata, links=links, stated_direction=direction)


def with_kind(file: BidsFile) -> BidsFile:
    found = kind_of(stem(file.path), file.metadata, lambda: open_image(file.path).first())
    kind, evidence, reason = found.kind, found.evidence, None
    if kind is Kind.PHASE:
        reason = f"it is a phase image ({evidence}); correct its real and imaginary parts instead"
    elif kind is not Kind.MAGNITUDE and not file.is_series:
        reason = f"it is {kind.value} ({evidence}), and not a series as it was acquired"
    elif not file.is_series and file.datatype != "fmap":
        reason = f"BIDS has no EPI series named _{file.suffix} in {file.datatype}"
    if reason and kind is not Kind.MAGNITUDE:
        reason += f" (a magnitude image would serve; {OVERRULE})"
    return replace(file, kind=kind, no_target=reason)


def runs_backwards(file: BidsFile, axis: str) -> bool:
    """Whether a label such as dir-AP points down the axis. It is only a guess to offer."""
    label = file.entities.get("dir", "").upper()
    return nb.aff2axcodes(open_image(file.path).affine)["ijk".index(axis)] == label[:1]


def with_scan(file: BidsFile, options: Options, overrides: Mapping[str, Any]) -> BidsFile:
    path, axis = file.path, file.metadata.get("PhaseEncodingAxis")
    if path.name.endswith(".nii") and os.path.lexists(f"{path}.gz"):
        raise SucorError(path, "exists as both .nii and .nii.gz", "Remove one")
    axis = axis if axis in ("i", "j", "k") else "j"
    is_backwards = DIRECTION not in file.metadata and runs_backwards(file, axis)
    likely, other = (f"{axis}-", axis) if is_backwards else (axis, f"{axis}-")
    remedies = Remedies(
        direction=f"pass --pe-dir {stem(path)}={likely} (or ={other}, as the "
        "protocol says; the two scans of a pair need opposite signs)",
        readout="pass --fallback-total-readout-time 0.05, with the protocol's time in place of "
        "0.05 unless every scan lacks it and all have the same",
        undistorted=f"pass --undistorted {stem(path)}",
    )
    scan = load_scan(path, options, metadata=file.metadata, overrides=overrides, remedies=remedies)
    reason = None
    if not scan.encoding.readout_time:
        reason = "it is undistorted"
    elif scan.content.corrected:
        reason = f"it is already corrected ({scan.content.corrected})"
    return replace(
        file,
        metadata=scan.metadata,
        scan=scan,
        no_source=scan.why_no_source(options),
        no_target=reason,
    )
