"""Nipype interfaces. They are pure Python, and need no FSL or ANTs."""

from ..telemetry import without_telemetry

with without_telemetry():
    from .agreement import T1wAgreement
    from .applying import ApplySuCor
    from .estimating import SuCor
    from .finding import ExtractB0, FindFieldmaps
    from .topup import SuCorTopup

__all__ = ["ApplySuCor", "ExtractB0", "FindFieldmaps", "SuCor", "SuCorTopup", "T1wAgreement"]
