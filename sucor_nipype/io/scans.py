"""An EPI scan with all that is known of it, and the volumes of it that an estimate may use."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..core.pairs import are_tilted, reveal_field
from ..core.space.image import EpiGrid
from ..core.space.types import Array, Encoding
from ..errors import SucorError
from ..options import Options
from .content import Content, content_of
from .encoding import ASSUMED, AXIS, DIRECTION, READOUT, USUAL_READOUT, Remedies, read_encoding
from .gradients import checked_bvals, checked_bvecs
from .kinds import OVERRULE, Kind
from .nifti import ImageFile, open_image
from .origin import Origin
from .sidecars import inherited_files, is_in_raw_dataset, read_metadata, spare_metadata
from .text import read_table

# Up to this b-value, a volume may still serve as a b=0.
NEARLY_UNWEIGHTED = 300
OTHER_PART = {"real": "imag", "imag": "real"}


@dataclass(frozen=True)
class Scan:
    """An EPI image, with all that its sidecars and tables say.

    ``selection`` names the volumes to use, for a file that holds more than one encoding.

    ``bad_table`` is a fault of its bval or bvec file that was no reason to refuse it.

    ``other_part`` is the imaginary part of a complex DWI's real one, or the reverse.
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
    other_part: ImageFile | None = None

    def extracted_from(self, origin: Origin) -> Scan:
        """The same b=0 image, which messages and records then call by its raw scan's name."""
        if len(origin.volumes) != self.series.count:
            cause = f"has {self.series.count} volumes, and its origin lists {len(origin.volumes)}"
            raise SucorError(self.series.name, cause, "Give both outputs of one ExtractB0")
        series = replace(self.series, name=origin.path)
        return replace(self, series=series, origin=origin, content=Content(stated=True))

    def split(self, encodings: Sequence[Encoding]) -> list[Scan]:
        """A scan for each distinct one of its volumes' encodings."""
        selections: dict[Encoding, list[int]] = {}
        for index, encoding in enumerate(encodings):
            selections.setdefault(encoding, []).append(index)
        return [replace(self, encoding=e, selection=tuple(n)) for e, n in selections.items()]

    def signal(self, indices: Sequence[int]) -> Iterator[Array]:
        """Some volumes; or, for one part of a complex image, their modulus."""
        volumes = self.series.volumes(indices)
        return (
            map(np.hypot, volumes, self.other_part.volumes(indices)) if self.other_part else volumes
        )

    def raw_index(self, index: int) -> int:
        return self.origin.volumes[index] if self.origin else index

    @property
    def name(self) -> str:
        return Path(self.series.name).name

    @property
    def grid(self) -> EpiGrid:
        return EpiGrid(self.series.affine, self.series.shape, self.encoding)

    @property
    def indices(self) -> list[int]:
        return list(self.selection or range(self.series.count))

    def table_file(self, kind: str) -> Path | None:
        """The ``"bval"`` or ``"bvec"`` file that applies to it."""
        path = self.series.stored_at
        with suppress(OSError):  # the folder of an image in memory may be gone
            return [None, *(inherited_files(path, f".{kind}") if path else ())][-1]
        return None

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
    def assumed(self) -> list[str]:
        """The keys of its encoding that are only `assumptions`."""
        return [*self.metadata.get(ASSUMED, ())]

    @property
    def has_pe_axis(self) -> bool:
        return AXIS not in self.assumed

    @property
    def nominal(self) -> bool:
        """Whether the readout time is a guess, which makes the scale in Hz one too."""
        return self.readout_source.startswith(("fallback", "assumed", "Estimated"))

    def unweighted(self, options: Options) -> list[int]:
        """The volumes that no table calls weighted. Of an ASL series, the most like an M0."""
        indices = self.indices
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
        if (
            self.bvals is None
            and self.bad_table
            and not self.bad_table.file.endswith((".bvec", "bvecs"))
        ):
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
        if self.nominal and READOUT not in self.assumed:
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


def load_scan(
    source: Path | ImageFile,
    options: Options,
    *,
    metadata: Mapping[str, Any] | None = None,
    overrides: Mapping[str, Any] | None = None,
    encoding: tuple[Encoding, str] | None = None,
    tables: Mapping[str, Path | ArrayLike | None] | None = None,
    remedies: Remedies = Remedies(),  # noqa: B008
) -> Scan:
    """Open a scan with its sidecars and tables. Every route does so here.

    Parameters
    ----------
    source
        A file, or an image that is open already. Only its header is read.
    options
        How to read a readout time.
    metadata, overrides
        BIDS keys in place of the sidecars, and keys that overrule either.
    encoding
        The scan's, and the source of its readout time, for a caller that states it. The files
        beside the scan then still help, but one that cannot be read is no reason to refuse it.
    tables
        ``"bval"`` and ``"bvec"``, as files or arrays, in place of those beside the scan.
    remedies
        What an error tells the user to pass.

    Returns
    -------
    Scan
    """
    series = open_image(source) if isinstance(source, Path) else source
    path, strict, overrides = series.stored_at, encoding is None, overrides or {}
    if metadata is None:
        metadata = (read_metadata if strict else spare_metadata)(path) if path else {}
    metadata = {**metadata, **overrides}
    encoding = encoding or read_encoding(metadata, series.shape, series.name, options, remedies)
    if strict and path and not (encoding[0].readout_time or READOUT in overrides):
        require_derivative(path, remedies)
    scan = Scan(series, *encoding, metadata=metadata, content=content_of(series, metadata, strict))
    return with_other_part(with_gradient_table(scan, tables or {}))


def with_other_part(scan: Scan) -> Scan:
    """One part of a complex DWI, with the other if that lies beside it under its BIDS name."""
    path = scan.series.stored_at
    if not (path and scan.is_diffusion and scan.content.kind is Kind.COMPONENT):
        return scan
    name = re.sub("(?<=-)(real|imag)(?=_)", lambda m: OTHER_PART[m[0]], path.name)
    if name == path.name or not path.with_name(name).exists():
        return scan
    other = open_image(path.with_name(name))
    return replace(scan, other_part=other) if other.image.shape == scan.series.image.shape else scan


def require_derivative(path: Path, remedies: Remedies) -> None:
    """In raw data, a readout time of 0 is a converter's fault."""
    if is_in_raw_dataset(path):
        remedy = (
            f"Correct it in the sidecar; or, if the image is undistorted, {remedies.undistorted}"
        )
        raise SucorError(path, f"its {READOUT} is 0, and must be a positive number", remedy)


def with_gradient_table(scan: Scan, given: Mapping[str, Path | ArrayLike | None]) -> Scan:
    """With as much of its gradient table as can be read."""
    for kind, check in ("bval", checked_bvals), ("bvec", checked_bvecs):
        table = given.get(kind)
        table = scan.table_file(kind) if table is None else table
        try:
            if isinstance(table, Path):
                values = check(read_table(table, kind == "bvec"), scan.series.count, table)
            elif table is not None:
                values = check(np.array(table, float, ndmin=2), scan.series.count, f"{kind}s")
            else:
                continue
        except SucorError as error:
            scan = replace(scan, bad_table=scan.bad_table or error)
        else:
            scan = replace(scan, bvals=values) if kind == "bval" else replace(scan, bvecs=values)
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


def load_scans(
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
            load_scan(
                path,
                options,
                metadata=metadata[index] if metadata else None,
                overrides=overrides,
                remedies=remedies,
            )
        )
    return scans
