"""The sidecar of an estimate: what went in, what was measured, and the QC status.

Keys are the field names in CamelCase. A later format may add keys, but never renames one.
"""

from __future__ import annotations

import json
from pathlib import Path
from typing import Annotated, Any, NamedTuple, Self, TypeVar

import msgspec
from msgspec import field

from .._version import __version__
from ..errors import SucorError
from .text import read_json

FORMAT_VERSION = 5
# The key under which a corrected scan's sidecar holds its `TargetRecord`.
RECORD_KEY = "SucorCorrection"
# That under which a merged series, and each of its runs, lists those runs and their gains.
MERGE_KEY = "SucorMerge"

Kind = TypeVar("Kind")


def camel_case(name: str) -> str:
    return "".join(word.capitalize() for word in name.split("_"))


class Stored(msgspec.Struct, frozen=True, rename=camel_case):
    """What is kept as JSON. Unknown keys are passed over as it is read, and wrong types refused."""

    def replace(self, **changes: Any) -> Self:
        return msgspec.structs.replace(self, **changes)


class Column(NamedTuple):
    """How the group table describes a measure."""

    description: str
    units: str = ""


class Flag(Stored, frozen=True):
    code: str
    reason: str


class Measures(Stored, frozen=True):
    """All are taken in the brain mask. Those that need a T1w are None without one."""

    pair_ncc_before: Annotated[
        float | None, Column("Correlation of the two polarities before correction")
    ] = None
    pair_ncc_after: Annotated[
        float | None, Column("Correlation of the two polarities after correction")
    ] = None
    pair_rmse_before: Annotated[
        float | None, Column("RMS difference of the two polarities before correction", "arbitrary")
    ] = None
    pair_rmse_after: Annotated[
        float | None, Column("RMS difference of the two polarities after correction", "arbitrary")
    ] = None
    t1w_mi_before: Annotated[
        float | None,
        Column("Mutual information of the mean scan and the T1w before correction", "nats"),
    ] = None
    t1w_mi_after: Annotated[
        float | None,
        Column("Mutual information of the mean scan and the T1w after correction", "nats"),
    ] = None
    rotation_degrees: Annotated[
        float | None, Column("Largest rotation of the head between the scans", "degrees")
    ] = None
    motion_mm: Annotated[
        float | None, Column("Largest movement of the brain's surface between the scans", "mm")
    ] = None
    largest_shift_mm: Annotated[
        float | None, Column("Largest displacement that the field causes in any of the scans", "mm")
    ] = None
    field_spread_hz: Annotated[float | None, Column("Standard deviation of the field", "Hz")] = None
    folded_percent: Annotated[
        float | None,
        Column("Voxels where the field had to be flattened to keep it from folding", "%"),
    ] = None
    poor_support_percent: Annotated[
        float | None, Column("Voxels where support for the field is under 50", "%")
    ] = None
    detail_ncc_before: Annotated[
        float | None, Column("Correlation of the two scans' local contrast before correction")
    ] = None
    detail_ncc_after: Annotated[
        float | None, Column("Correlation of the two scans' local contrast after correction")
    ] = None
    rough_gap: Annotated[
        float | None,
        Column(
            "Mean gap between the field and a coarse fit that allows for motion and lost signal, "
            "as a share of that fit's mean size"
        ),
    ] = None
    rough_gap_voxels: Annotated[
        float | None, Column("The same gap, as a displacement in voxels")
    ] = None
    axis_mismatch: Annotated[
        float | None,
        Column(
            "Difference of the raw scans' sums along the PE axis, over the least along another axis"
        ),
    ] = None
    featureless_percent: Annotated[
        float | None, Column("Voxels near which the scans share no detail", "%")
    ] = None
    unconserved_percent: Annotated[
        float | None,
        Column("Voxels where one corrected scan lacks over a third of the other's signal", "%"),
    ] = None
    object_size_mm: Annotated[
        float | None,
        Column("Diameter of the object, which sets every length in the estimator", "mm"),
    ] = None
    misplaced_percent: Annotated[
        float | None, Column("Voxels thought to be left over 2 mm off", "%")
    ] = None
    foreseen_share_left: Annotated[
        float | None,
        Column("Mean error that is thought to be left, as a share of the mean displacement"),
    ] = None
    unmeasured_percent: Annotated[
        float | None, Column("Voxels near which one of the scans holds no measurement", "%")
    ] = None
    double_image_percent: Annotated[
        float | None,
        Column(
            "RMS detail that the two scans show far apart, as they do fat, relative to tissue", "%"
        ),
    ] = None
    anatomy_likeness: Annotated[
        float | None,
        Column(
            "Correlation of the scan's detail with what the anatomical image predicted. The field "
            "was fitted to raise it, so it can show a wrong head, and cannot prove a right field"
        ),
    ] = None
    sideways_mm: Annotated[
        float | None,
        Column(
            "RMS difference in shape between the scan and the anatomical image across the PE axis",
            "mm",
        ),
    ] = None
    air_strength: Annotated[
        float | None,
        Column("Strength found for the field of the anatomical image's air; near 1 at 3 T"),
    ] = None
    phase_noise_hz: Annotated[
        float | None, Column("Scatter of a gradient-echo map about its fitted field", "Hz")
    ] = None
    wrapped_percent: Annotated[
        float | None, Column("Voxels where a gradient-echo map had to be unwrapped", "%")
    ] = None
    run_motion_mm: Annotated[
        float | None,
        Column(
            "Furthest that the brain's surface went from its usual place within a corrected run",
            "mm",
        ),
    ] = None
    framewise_displacement_mm: Annotated[
        float | None, Column("Mean framewise displacement of the runs that were realigned", "mm")
    ] = None


class ScanRecord(Stored, frozen=True):
    """Motion is from the first scan, about and along its voxel axes, through its grid's centre.

    It is that of the volume ``pose_volume``, which ``checksum`` lets a later correction recognise.
    """

    name: str
    phase_encoding_direction: str
    total_readout_time: float
    readout_time_source: str
    volumes: list[int]
    volumes_left_out: list[int]
    rotation_degrees: list[float]
    translation_mm: list[float]
    shim_setting: list[float] | None = None
    doubt: str | None = None
    pose_volume: int | None = None
    checksum: str | None = None
    polarity_assumed: bool = False


class DiffusionRecord(Stored, frozen=True):
    """For each volume: mean displacements in the brain, and its outlier slices, counted from 0."""

    motion_mm: list[float]
    eddy_current_mm: list[float]
    outlier_slices: list[list[int]]
    slices: int
    outlier_percent: float
    irreplaceable_slices: list[list[int]] = []


class TargetRecord(Stored, frozen=True):
    """What was done to one scan, and what was found in it.

    ``alignment`` is ``registered``, ``estimated``, ``headers`` or ``rejected``.

    ``steps`` names what was done, for the methods text. ``table_fault`` says why a DWI's gradient
    table could not be used or trusted.

    ``field_kind`` is that of the field which it got: a `Record.kind`, ``given`` or ``none``.
    ``field_sign`` is -1 if the field was negated for it, and 0 if the field was left out.
    """

    name: str
    phase_encoding_direction: str | None
    total_readout_time: float | None
    alignment: str
    motion_mm: float | None
    shim_setting: list[float] | None = None
    agreement: float | None = None
    agreement_negated: float | None = None
    agreement_uncorrected: float | None = None
    folded_percent: float | None = None
    t1w_mi_before: float | None = None
    t1w_mi_after: float | None = None
    run_motion_mm: float | None = None
    framewise_displacement_mm: float | None = None
    warnings: list[str] = field(default_factory=list)
    volumes: int | None = None
    protocol: str | None = None
    steps: list[str] = field(default_factory=list)
    unregistered_volumes: list[int] = field(default_factory=list)
    motion_outliers: int | None = None
    within_volume_mm: float | None = None
    torn_volumes: list[int] = field(default_factory=list)
    filled_percent: float | None = None
    tsnr: float | None = None
    instability_percent: float | None = None
    neighbour_correlation: float | None = None
    mean_difference_percent: float | None = None
    mask_ml: float | None = None
    t1w_registered: bool | None = None
    diffusion_weighted: bool = False
    diffusion: DiffusionRecord | None = None
    table_fault: str | None = None
    fmapid: str | None = None
    field_kind: str | None = None
    field_sign: int = 1
    shim_change_mm: float | None = None
    flags: list[Flag] = field(default_factory=list)
    notes: list[Flag] = field(default_factory=list)
    sucor_version: str = __version__
    sucor_format_version: int = FORMAT_VERSION

    @property
    def status(self) -> str:
        return "check" if self.flags else "pass"

    @property
    def messages(self) -> list[str]:
        return [*self.warnings, *(f"check: {flag.reason}" for flag in self.flags)]


class SignalLoss(Stored, frozen=True):
    """A place, in world mm, where the scan ``name`` lacks ``percent`` of its partner's signal."""

    name: str
    centre_mm: list[float]
    percent: float


class Versioned(Stored, frozen=True):
    sucor_format_version: int = FORMAT_VERSION


class Record(Stored, frozen=True):
    """A field is not ``trusted`` if its own checks say that it may do more harm than good."""

    method: str
    noise: str
    smoothing: float
    converged: bool
    nominal_scale: bool
    scans: list[ScanRecord]
    measures: Measures
    signal_conserved: bool | None = None
    signal_losses: list[SignalLoss] = field(default_factory=list)
    anatomy: str | None = None
    transported: bool = True
    trusted: bool = True
    t1w_registered: bool | None = None
    targets: list[TargetRecord] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    flags: list[Flag] = field(default_factory=list)
    notes: list[Flag] = field(default_factory=list)
    status: str = "pass"
    units: str = "Hz"
    sucor_version: str = __version__
    sucor_format_version: int = FORMAT_VERSION

    @property
    def kind(self) -> str:
        return {"anatomy": "fieldmapless", "phase": "gre"}.get(self.method, "pepolar")

    @property
    def messages(self) -> list[str]:
        return [*self.warnings, *(f"check: {flag.reason}" for flag in self.flags)]


def to_json(record: Stored) -> dict[str, Any]:
    """With numbers to seven digits, which is all that float32 images can give."""
    text = msgspec.json.encode(record, enc_hook=lambda number: number.item())
    return json.loads(text, parse_float=lambda digits: float(f"{float(digits):.7g}") + 0.0)


def read_record(path: Path, kind: type[Kind]) -> Kind:
    return as_record(read_json(path), kind, path)


def as_record(content: Any, kind: type[Kind], path: Path) -> Kind:
    """``content`` is from the file ``path``."""
    try:
        if msgspec.convert(content, Versioned).sucor_format_version > FORMAT_VERSION:
            raise SucorError(path, "was written by a newer SuCor", "Upgrade sucor-nipype")
        return msgspec.convert(content, kind)
    except msgspec.ValidationError as error:
        raise SucorError(
            path, f"is not a sidecar of SuCor's ({error})", "Run that subject again"
        ) from error
