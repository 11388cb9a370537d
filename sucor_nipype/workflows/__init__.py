"""Nipype workflows."""

from ..telemetry import without_telemetry

with without_telemetry():
    from .fieldmap import init_sucor_wf
    from .subject import init_subject_wf

__all__ = ["init_subject_wf", "init_sucor_wf"]
