"""The sidecar of an estimate: what went in, what was measured, and the QC status.

Keys are the field names in CamelCase. A later format may add keys, but never renames one.
"""

from __future__ import annotations

from dataclasses import dataclass, field, fields, is_dataclass
from functools import cache
from pathlib import Path
from types import UnionType
from typing import Any, TypeVar, get_args, get_origin, get_type_hints

from .._version import __version__
from ..errors import SucorError
from .text import read_json

FORMAT_VERSION = 4

Kind = TypeVar("Kind")


def measure(description: str, units: str = "") -> Any:
    return field(default=None, metadata={"description": description, "units": units})


@dataclass(frozen=True)
class Measures:
    """All are taken in the brain mask. Those that need a T1w are None without one."""

    pair_ncc_before: float | None = measure("Correlation of the two polarities before correction")
    pair_ncc_after: float | None = measure("Correlation of the two polarities after correction")
    pair_rmse_before: float | None = measure(
        "RMS difference of the two polarities before correction", "arbitrary"
    )
    pair_rmse_after: float | None = measure(
        "RMS difference of the two polarities after correction", "arbitrary"
    )
    t1w_mi_before: float | None = measure(
        "Mutual information of the mean scan and the T1w before correction", "nats"
    )
    t1w_mi_after: float | None = measure(
        "Mutual information of the mean scan and the T1w after correction", "nats"
    )
    rotation_degrees: float | None = measure(
        "Largest rotation of the head between the scans", "degrees"
    )
    motion_mm: float | None = measure(
        "Largest movement of the brain's surface between the scans", "mm"
    )
    largest_shift_mm: float | None = measure(
        "Largest displacement that the field causes in any of the scans", "mm"
    )
    field_spread_hz: float | None = measure("Standard deviation of the field", "Hz")
    folded_percent: float | None = measure(
        "Voxels where the field had to be flattened to keep it from folding", "%"
    )
    poor_support_percent: float | None = measure(
        "Voxels where support for the field is under 50", "%"
    )
    detail_ncc_before: float | None = measure(
        "Correlation of the two scans' local contrast before correction"
    )
    detail_ncc_after: float | None = measure(
        "Correlation of the two scans' local contrast after correction"
    )
    rough_gap: float | None = measure(
        "Mean gap between the field and a coarse fit that allows for motion and lost signal, as "
        "a share of that fit's mean size"
    )
    rough_gap_voxels: float | None = measure("The same gap, as a displacement in voxels")
    axis_mismatch: float | None = measure(
        "Difference of the raw scans' sums along the PE axis, over the least along another axis"
    )
    featureless_percent: float | None = measure("Voxels near which the scans share no detail", "%")
    unconserved_percent: float | None = measure(
        "Voxels where one corrected scan lacks over a third of the other's signal", "%"
    )
    object_size_mm: float | None = measure(
        "Diameter of the object, which sets every length in the estimator", "mm"
    )
    misplaced_percent: float | None = measure("Voxels thought to be left over 2 mm off", "%")
    foreseen_share_left: float | None = measure(
        "Mean error that is thought to be left, as a share of the mean displacement"
    )
    unmeasured_percent: float | None = measure(
        "Voxels near which one of the scans holds no measurement", "%"
    )
    double_image_percent: float | None = measure(
        "RMS detail that the two scans show far apart, as they do fat, relative to tissue", "%"
    )
    anatomy_likeness: float | None = measure(
        "Correlation of the scan's detail with what the anatomical image predicted. The field was "
        "fitted to raise it, so it can show a wrong head, and cannot prove a right field"
    )
    sideways_mm: float | None = measure(
        "RMS difference in shape between the scan and the anatomical image across the PE axis", "mm"
    )
    air_strength: float | None = measure(
        "Strength found for the field of the anatomical image's air; near 1 at 3 T"
    )
    run_motion_mm: float | None = measure(
        "Furthest that the brain's surface went from its usual place within a corrected run", "mm"
    )
    framewise_displacement_mm: float | None = measure(
        "Mean framewise displacement of the runs that were realigned", "mm"
    )


@dataclass(frozen=True)
class ScanRecord:
    """Motion is from the first scan, about and along its voxel axes, through its grid's centre."""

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


@dataclass(frozen=True)
class DiffusionRecord:
    """For each volume: mean displacements in the brain, and its outlier slices, counted from 0."""

    motion_mm: list[float]
    eddy_current_mm: list[float]
    outlier_slices: list[list[int]]
    slices: int
    outlier_percent: float


@dataclass(frozen=True)
class TargetRecord:
    """``alignment`` is ``registered``, ``estimated``, ``headers`` or ``rejected``.

    ``steps`` names what was done, for the methods text. ``table_fault`` says why a DWI's gradient
    table could not be used or trusted.
    """

    name: str
    phase_encoding_direction: str
    total_readout_time: float
    alignment: str
    motion_mm: float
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
    diffusion_weighted: bool = False
    diffusion: DiffusionRecord | None = None
    table_fault: str | None = None


@dataclass(frozen=True)
class SignalLoss:
    """A place, in world mm, where the scan ``name`` lacks ``percent`` of its partner's signal."""

    name: str
    centre_mm: list[float]
    percent: float


@dataclass(frozen=True)
class Flag:
    code: str
    reason: str


@dataclass(frozen=True)
class Record:
    method: str
    noise: str
    smoothing: float
    converged: bool
    nominal_scale: bool
    scans: list[ScanRecord]
    measures: Measures
    signal_conserved: bool | None = None
    forced_match: bool = False  # only format 2 sets it
    signal_losses: list[SignalLoss] = field(default_factory=list)
    anatomy: str | None = None
    transported: bool = True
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
    def messages(self) -> list[str]:
        return [*self.warnings, *(f"check: {flag.reason}" for flag in self.flags)]

    @property
    def summary(self) -> str:
        share = self.measures.misplaced_percent or 0
        return f"{self.agreement}; about {share:.1f} % of the brain is over 2 mm off"

    @property
    def agreement(self) -> str:
        """The correlation that means most for these scans, in words."""
        if self.anatomy:
            return "from one scan and an anatomical image, with no pair to confirm it"
        m = self.measures
        name, before, after = "pair", m.pair_ncc_before, m.pair_ncc_after
        if self.signal_conserved is False:
            name, before, after = "detail", m.detail_ncc_before, m.detail_ncc_after
        return f"{name} correlation {before or 0:.3f} before, {after or 0:.3f} after"


def key_for(name: str) -> str:
    return "".join(word.capitalize() for word in name.split("_"))


def to_json(value: Any) -> Any:
    if is_dataclass(value):
        return {key_for(item.name): to_json(getattr(value, item.name)) for item in fields(value)}
    if isinstance(value, list):
        return [to_json(item) for item in value]
    return float(f"{value:.7g}") + 0.0 if isinstance(value, float) else value


@cache
def declared_types(kind: Any) -> dict[str, tuple[str, Any]]:
    return {key_for(name): (name, hint) for name, hint in get_type_hints(kind).items()}


def from_json(kind: Any, value: Any) -> Any:
    """Build a value of a declared type. Unknown keys are passed over; wrong types raise."""
    if isinstance(kind, UnionType):
        return None if value is None else from_json(get_args(kind)[0], value)
    expected: Any = (
        dict if is_dataclass(kind) else int | float if kind is float else get_origin(kind) or kind
    )
    if not isinstance(value, expected):
        raise TypeError(f"{str(value)[:40]!r} has the wrong type")
    if expected is dict:
        known = declared_types(kind).items()
        return kind(
            **{name: from_json(hint, value[key]) for key, (name, hint) in known if key in value}
        )
    return [from_json(get_args(kind)[0], item) for item in value] if expected is list else value


def read_record(path: Path, kind: type[Kind]) -> Kind:
    content = read_json(path)
    try:
        if content.get("SucorFormatVersion", FORMAT_VERSION) > FORMAT_VERSION:
            raise SucorError(path, "was written by a newer SuCor", "Upgrade sucor-nipype")
        record: Kind = from_json(kind, content)
    except TypeError as error:
        raise SucorError(
            path, f"is not a sidecar of SuCor's ({error})", "Run that subject again"
        ) from error
    return record
