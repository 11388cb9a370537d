"""Where the volumes of an extracted b=0 image came from."""

from __future__ import annotations

from .record import Stored


class Origin(Stored, frozen=True):
    """The raw scan, and the indices there of the volumes taken and of those that look weighted."""

    path: str
    volumes: list[int]
    weighted: list[int]
    warnings: list[str]
    doubt: str | None = None
