"""Nipype workflows."""

from .. import interfaces as _interfaces  # noqa: F401  (first, as it turns Nipype's telemetry off)
from .fieldmap import init_sucor_wf
from .subject import init_subject_wf

__all__ = ["init_subject_wf", "init_sucor_wf"]
