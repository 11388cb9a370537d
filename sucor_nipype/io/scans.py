"""An EPI scan with all that is known of it, and the volumes of it that an estimate may use."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np

from ..core.pairs import are_tilted, reveal_field
from ..core.space.types import Array, Encoding
from ..errors import SucorError
from ..options import Options
from .content import Content, content_of
from .encoding import DIRECTION, READOUT, USUAL_READOUT, Remedies, read_encoding
from .gradients import read_bvals, read_bvecs
from .kinds import KIND_KEY, OVERRULE, Kind
from .nifti import ImageFile, open_image
from .origin import Origin
from .sidecars import inherited_files, is_in_raw_dataset, read_metadata, spare_metadata

# Up to this b-value, a volume may still serve as a b=0.
NEARLY_UNWEIGHTED = 300
KEPT_IN_MEMORY = ("ShimSetting", KIND_KEY, "SliceTiming", "MultibandAccelerationFactor")


@dataclass(frozen=True)
class Scan:
    """``selection`` names the volumes to use, for a file that holds more than one encoding.

    ``bad_table`` is a fault of its bval or bvec file that was no reason to refuse it.
    """

    series: ImageFile
    encoding: Encoding
    readout_source: str = "TotalReadoutTime"
    bvals: Array | None = None
    metadata: Mapping[str, Any] = field(default_factory=dict)
    selection: tuple[int, ...] | None = None
    content: Content = field(default_factory=Content)
    origin: Origin | None = None
    bvecs: Array | None = None
    bad_table: SucorError | None = None

    def extracted_from(self, origin: Origin) -> Scan:
        """The same b=0 image, which messages and records then call by its raw scan's name."""
        if len(origin.volumes) != self.series.count:
            cause = f"has {self.series.count} volumes, and its origin lists {len(origin.volumes)}"
            raise SucorError(self.series.name, cause, "Give both outputs of one ExtractB0")
        series = replace(self.series, name=origin.path)
        return replace(self, series=series, origin=origin, content=Content(stated=True))

    def raw_index(self, index: int) -> int:
        return self.origin.volumes[index] if self.origin else index

    @property
    def name(self) -> str:
        return Path(self.series.name).name

    @property
    def shift(self) -> Array:
        """How far 1 Hz moves the signal, as a vector in the world."""
        return self.encoding.in_world(self.series.affine)

    @property
    def is_diffusion(self) -> bool:
        tabled = self.bvecs is not None or self.bad_table is not None
        return (
            self.content.suffix == "dwi"
            or bool(np.any(self.bvals))
            or (tabled and self.bvals is None)
        )

    @property
    def nominal(self) -> bool:
        """Whether the readout time is a guess, which makes the scale in Hz one too."""
        return self.readout_source == "fallback" or self.readout_source.startswith("Estimated")

    def unweighted(self, options: Options) -> list[int]:
        """The volumes that no table calls weighted. Of an ASL series, the most like an M0."""
        indices = list(self.selection or range(self.series.count))
        if self.bvals is not None:
            return [index for index in indices if self.bvals[index] <= options.b0_threshold]
        if types := self.content.volume_types:
            best = next((name for name in ("m0scan", "control", "label") if name in types), None)
            return [index for index in indices if types[index] == best]
        return indices

    def why_no_source(self, options: Options) -> SucorError | None:
        """What, short of its voxels, shows that a field cannot be estimated from this scan."""
        name, content = self.series.name, self.content
        if content.kind is not Kind.MAGNITUDE:
            cause = f"is {content.kind.value} ({content.evidence})"
            return SucorError(name, cause, f"Give the magnitude image as acquired; {OVERRULE}")
        if content.corrected and self.encoding.readout_time:
            cause = f"is already corrected ({content.corrected})"
            return SucorError(name, cause, "Give the raw scan, or a readout time of 0 for this one")
        if self.bvals is None and self.bad_table and self.bad_table.file.endswith(".bval"):
            return self.bad_table
        untold = self.bvals is None and self.selection is None and self.series.count > 1
        if untold and content.suffix == "dwi" and self.series.path:
            cause = "has no bval file to tell its b=0 volumes"
            return SucorError(name, cause, "Put one of the same name beside it")
        if self.unweighted(options):
            return None
        if self.bvals is None:
            return SucorError(name, "has no M0, control or label volume", "Give its M0 scan")
        cause = f"has no b-value up to {options.b0_threshold:g}; its lowest is {self.bvals.min():g}"
        if self.bvals.min() > NEARLY_UNWEIGHTED:
            return SucorError(name, cause, "Give a scan of this polarity that has a b=0 volume")
        return SucorError(name, cause, "Raise --b0-threshold if that volume counts as b=0")

    def warnings(self) -> list[str]:
        seconds, notes = self.encoding.readout_time, self.content.warnings(self.name)
        if self.nominal:
            source = "the fallback" if self.readout_source == "fallback" else self.readout_source
            notes.append(
                f"{self.name}: the readout time is {source}, so the scale in Hz is nominal."
            )
        if not seconds:
            notes.append(f"{self.name}: its readout time is 0, so it is taken as undistorted.")
        elif not USUAL_READOUT[0] <= seconds <= USUAL_READOUT[1]:
            notes.append(
                f"{self.name}: a readout time of {seconds:g} s is unusual; eddy accepts only "
                "0.01 to 0.2 s."
            )
        return notes


def open_scan(
    path: Path,
    options: Options,
    metadata: Mapping[str, Any] | None = None,
    overrides: Mapping[str, Any] | None = None,
    remedies: Remedies = Remedies(),  # noqa: B008
) -> Scan:
    """Open a scan by its header, its b-values and its sidecars, or ``metadata`` in their place."""
    series = open_image(path)
    metadata = {**(read_metadata(path) if metadata is None else metadata), **(overrides or {})}
    encoding, source = read_encoding(metadata, series.shape, str(path), options, remedies)
    if not encoding.readout_time and READOUT not in (overrides or {}) and is_in_raw_dataset(path):
        remedy = (
            f"Correct it in the sidecar; or, if the image is undistorted, {remedies.undistorted}"
        )
        raise SucorError(path, f"its {READOUT} is 0, and must be a positive number", remedy)
    scan = with_tables(described(series, encoding, source, metadata, with_bvals=False), path)
    if scan.bad_table and scan.bvals is None and inherited_files(path, ".bval") and not options.realign:
        raise scan.bad_table
    return scan


def described(
    series: ImageFile,
    encoding: Encoding,
    readout_source: str,
    metadata: Mapping[str, Any],
    with_bvals: bool = True,
) -> Scan:
    """A scan with its b-values and its content."""
    bval_files = inherited_files(series.path, ".bval") if series.path and with_bvals else []
    bvals = read_bvals(bval_files[-1], series.count) if bval_files else None
    content = content_of(series, metadata)
    return Scan(series, encoding, readout_source, bvals, metadata, content=content)


def with_tables(scan: Scan, path: Path) -> Scan:
    """With as much of its gradient table as can be read from beside ``path``."""
    try:
        for bvals in inherited_files(path, ".bval")[-1:]:
            scan = replace(scan, bvals=read_bvals(bvals, scan.series.count))
        for bvecs in inherited_files(path, ".bvec")[-1:]:
            scan = replace(scan, bvecs=read_bvecs(bvecs, scan.series.count))
    except SucorError as error:
        return replace(scan, bad_table=error)
    return scan


def described_by_arguments(series: ImageFile, encoding: Encoding, readout_source: str) -> Scan:
    """A scan whose encoding was given. The files beside it help, and are no reason to refuse it."""
    name = series.path or series.image.get_filename()
    metadata = spare_metadata(Path(name)) if name else {}
    if series.path is None:  # the caller may have changed the image since loading it
        metadata = {key: metadata[key] for key in KEPT_IN_MEMORY if key in metadata}
    content = content_of(series, metadata, strict=False)
    scan = Scan(series, encoding, readout_source, None, metadata, content=content)
    with suppress(OSError):
        return with_tables(scan, Path(name)) if name else scan
    return scan


def describe_grid(scan: Scan) -> str:
    affine, shape = scan.series.affine, scan.series.shape
    centre = affine[:3, :3] @ (np.array(shape) - 1) / 2 + affine[:3, 3]
    direction = np.round(scan.shift / (np.linalg.norm(scan.shift) or 1), 2) + 0
    return (
        f"{scan.name} ({'x'.join(map(str, shape))} voxels about {np.round(centre).tolist()} mm, "
        f"{scan.encoding.code} along {direction.tolist()})"
    )


def require_field(scans: Sequence[Scan]) -> None:
    """Refuse scans that cannot determine a field."""
    pairs = list(combinations(scans, 2))
    for first, second in pairs:
        if are_tilted(first.shift, second.shift):
            cause = (
                f"the PE axes of {describe_grid(first)} and {describe_grid(second)} are "
                "far from parallel"
            )
            raise SucorError(second.series.name, cause, "Use scans with the same slice orientation")
    if not any(reveal_field(first.shift, second.shift) for first, second in pairs):
        raise distorted_alike(scans)


def distorted_alike(scans: Sequence[Scan]) -> SucorError:
    listing = ", ".join(
        f"{scan.name} is {scan.encoding.code if scan.encoding.readout_time else 'undistorted'}"
        for scan in scans
    )
    cause = f"has no scan of opposite polarity ({listing}), and scans distorted alike show no field"
    remedy = (
        "An opposed pair is needed, such as j with j-, or else two axes, or an undistorted image: "
        "add such a scan, or correct PhaseEncodingDirection if it is wrong. Failing that, a T1w "
        "can serve, by --anatomy or, in a dataset, --from-anatomy"
    )
    return SucorError(scans[0].series.name, cause, remedy)


def open_scans(
    paths: Sequence[Path],
    options: Options,
    remedies: Remedies,
    pe_dirs: Sequence[str] | None = None,
    readout_times: Sequence[float] | None = None,
    metadata: Sequence[Mapping[str, Any]] | None = None,
) -> list[Scan]:
    """Open several scans. Each list has an item for each, but one readout time may serve all."""
    if readout_times and len(readout_times) == 1:
        readout_times = list(readout_times) * len(paths)
    for what, values in (
        ("directions", pe_dirs),
        ("readout times", readout_times),
        ("sidecars", metadata),
    ):
        if values and len(values) != len(paths):
            cause = f"{len(values)} {what} are given for {len(paths)} scans"
            raise SucorError(paths[0], cause, "Give one for each scan, in the same order")
    lists: dict[str, Sequence[Any] | None] = {DIRECTION: pe_dirs, READOUT: readout_times}
    scans = []
    for index, path in enumerate(paths):
        overrides = {key: values[index] for key, values in lists.items() if values}
        scans.append(
            open_scan(path, options, metadata[index] if metadata else None, overrides, remedies)
        )
    return scans
