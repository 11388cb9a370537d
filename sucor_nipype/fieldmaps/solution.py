"""An estimate in memory: the scans, the volumes taken from them, and the fit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from ..core.space.image import EpiImage, Image
from ..core.space.types import Array
from ..io.scans import Scan
from .pepolar.estimation import FieldFit


@dataclass(frozen=True)
class Member:
    """One input volume: its scan's number, its index there, and its motion in the world."""

    scan: int
    index: int
    motion: Array
    used: bool


@dataclass(frozen=True)
class Solution:
    """``averages`` has a volume for each encoding, in step with ``names`` and ``fit.motions``."""

    scans: Sequence[Scan]
    doubts: list[str | None]
    averages: list[EpiImage]
    names: list[str]
    members: list[Member]
    fit: FieldFit
    warnings: list[str]
    anatomy: str | None = None

    @property
    def field(self) -> Image:
        return Image(self.fit.field, self.averages[0].affine)

    def motion_of(self, scan: int) -> Array:
        """The motion of a scan's first unweighted volume."""
        return next(member.motion for member in self.members if member.scan == scan)
