"""Nipype interfaces. They are pure Python, and need no FSL or ANTs."""

import os

# Nipype otherwise asks a server for its newest version, which stalls on nodes without a network.
os.environ.setdefault("NIPYPE_NO_ET", "1")

from .agreement import T1wAgreement
from .applying import ApplySuCor
from .estimating import SuCor
from .finding import ExtractB0, FindFieldmaps
from .topup import SuCorTopup

__all__ = ["ApplySuCor", "ExtractB0", "FindFieldmaps", "SuCor", "SuCorTopup", "T1wAgreement"]
