"""Nipype asks a server for its newest version, which stalls on nodes without a network."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager

VARIABLE = "NIPYPE_NO_ET"


@contextmanager
def without_telemetry() -> Iterator[None]:
    """For as long as Nipype is imported, or an interface is made. The host's setting returns."""
    was_set = VARIABLE in os.environ
    os.environ.setdefault(VARIABLE, "1")
    try:
        yield
    finally:
        if not was_set:
            os.environ.pop(VARIABLE, None)
