"""SuCor: susceptibility distortion correction of echo-planar MRI by optimal transport."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ._version import __version__
from .errors import SucorError

if TYPE_CHECKING:
    from .api import Estimate, apply, estimate, restore

__all__ = ["Estimate", "SucorError", "__version__", "apply", "estimate", "restore"]


def __getattr__(name: str) -> Any:
    # NumPy loads on first use, so that a command can limit its threads before it does.
    if name in __all__:
        return getattr(import_module(".api", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
