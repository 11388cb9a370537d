"""An estimate in memory: the scans, the volumes taken from them, and the fit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from ..core.space.image import EpiImage, Image
from ..core.space.types import Array
from ..io.scans import Scan

# Spin echoes end near 0, and gradient echoes over 0.3. This only words the record.
MIN_ATTENUATION = 0.15


@dataclass(frozen=True)
class AnatomyMatch:
    """How an anatomical image fits the one scan whose field came from it.

    ``aligned`` is that image on the scan's grid. ``ncc`` is the correlation of the scan's
    detail with what it predicted, and ``support`` that in each place, from 0 to 100.
    ``sideways_mm`` is how far the two differ in shape across the PE axis, which no field could
    cause; it is None for a scan too thin to show that. ``air`` is the strength found for the field
    of its air, which physics puts near 1.
    """

    aligned: Array
    ncc: float
    sideways_mm: float | None
    support: Array
    air: float


@dataclass(frozen=True)
class PhaseFit:
    """How a gradient-echo map bears out its field.

    ``measured`` is the map in Hz, still wrapped, and ``weight`` how much each voxel counted, from 0
    to 1. ``mm_per_hz`` is the displacement of the scans that its errors are to be stated for.
    """

    measured: Array
    weight: Array
    noise_hz: float
    hz_per_cycle: float
    mm_per_hz: float


@dataclass(frozen=True)
class FieldFit:
    """A field in Hz on the first volume's grid, with the head where it is in that volume.

    ``motions`` take world points of that head to where they are in each volume, and ``pair`` has
    the two volumes that say most. ``smoothing`` is λ in mm⁴ for ``ot``, and for ``refined`` the
    relative mismatch that weighs the prior.

    ``coarse`` is a second opinion on the field, from a coarse fit that allows for motion and for
    lost signal. ``uncertainty`` is how far, in Hz, that fit's rival leaves it open. For
    ``attenuation``, see `refinement.gain`.
    """

    field: Array
    motions: list[Array]
    pair: tuple[int, int]
    size: float
    smoothing: float
    converged: bool
    coarse: Array
    uncertainty: Array
    attenuation: float = 0
    anatomy: AnatomyMatch | None = None
    phase: PhaseFit | None = None

    @property
    def conserves_signal(self) -> bool:
        return self.attenuation < MIN_ATTENUATION


@dataclass(frozen=True)
class Member:
    """One input volume: its scan's number, its index there, and its motion in the world."""

    scan: int
    index: int
    motion: Array
    used: bool


@dataclass(frozen=True)
class Solution:
    """``averages`` has a volume for each encoding, in step with ``names`` and ``fit.motions``.

    ``checksums`` has, for each scan, the first volume that was read from it and its `checksum`.
    """

    scans: Sequence[Scan]
    doubts: list[str | None]
    averages: list[EpiImage]
    names: list[str]
    members: list[Member]
    fit: FieldFit
    warnings: list[str]
    checksums: list[tuple[int, str]]
    anatomy: str | None = None

    def method(self, for_pairs: str) -> str:
        """The estimator's name in the record."""
        return "phase" if self.fit.phase else "anatomy" if self.anatomy else for_pairs

    @property
    def field(self) -> Image:
        return Image(self.fit.field, self.averages[0].affine)

    def motion_of(self, scan: int) -> Array:
        """The motion of a scan's first unweighted volume."""
        return next(member.motion for member in self.members if member.scan == scan)
