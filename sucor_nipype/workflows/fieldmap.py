"""One estimate, in the shape of sdcflows' ``init_topup_wf``."""

from __future__ import annotations

from typing import Any

from nipype.interfaces.utility import IdentityInterface
from nipype.pipeline.engine import Node
from niworkflows.engine.workflows import LiterateWorkflow

from ..interfaces import SuCor
from ..reports.methods import estimation_text
from ..telemetry import without_telemetry

METHOD = "PEB/PEPOLAR (phase-encoding based / PE-POLARity)"
OUTPUTS = {
    "out_fieldmap": "fmap",
    "out_corrected": "fmap_ref",
    "out_mask": "fmap_mask",
    "out_coeff": "fmap_coeff",
    "fsl_warps": "out_warps",
    "fsl_jacobians": "jacobians",
    "fsl_matrices": "xfms",
    "out_sidecar": "sidecar",
}


@without_telemetry()
def init_sucor_wf(
    grid_reference: int = 0,
    use_metadata_estimates: bool = False,
    fallback_total_readout_time: float | None = None,
    omp_nthreads: int = 1,
    sloppy: bool = False,
    debug: bool = False,
    name: str = "pepolar_estimate_wf",
    topup_config: str | None = None,
    max_vols_per_pe: int = 3,
    **kwargs: Any,
) -> LiterateWorkflow:
    """Estimate a field from scans of opposite polarity, where sdcflows would run TOPUP.

    No file is read while the graph is built.

    Parameters
    ----------
    grid_reference
        The scan, counted from 0, whose grid and head position the outputs take.
    use_metadata_estimates, fallback_total_readout_time
        Whether to accept estimated readout times, and the one in seconds of scans that give none.
    omp_nthreads
        The threads of the estimate.
    sloppy, debug, topup_config
        Accepted, and without effect.
    name
        The workflow's.
    max_vols_per_pe
        The most volumes to use of each scan.
    **kwargs
        SuCor's ``method``, ``noise`` and ``b0_threshold``. Others are passed over.

    Returns
    -------
    LiterateWorkflow
        Its ``inputnode`` takes 3D or 4D EPI files as ``in_data``, and their sidecars as
        ``metadata``. Its ``outputnode`` has the field in Hz as ``fmap``, with ``fmap_ref``,
        ``fmap_mask`` and ``fmap_coeff``; the ``method``, for reports; each volume's ``out_warps``,
        ``jacobians`` and ``xfms`` in FSL's formats; and the record as ``sidecar``.
    """
    interface = SuCor(
        grid_reference=grid_reference,
        use_estimated_readout_time=use_metadata_estimates,
        fallback_total_readout_time=fallback_total_readout_time,
        max_volumes=max_vols_per_pe,
        num_threads=omp_nthreads,
        save_warps=True,
        **{key: kwargs[key] for key in ("method", "noise", "b0_threshold") if key in kwargs},
    )
    inputnode = Node(IdentityInterface(["in_data", "metadata"]), name="inputnode")
    sucor = Node(interface, name="sucor", n_procs=omp_nthreads, mem_gb=0.7)
    outputnode = Node(
        IdentityInterface([*OUTPUTS.values(), "method", "topup_config"]), name="outputnode"
    )
    outputnode.inputs.method = METHOD

    workflow = LiterateWorkflow(name=name)
    workflow.__desc__ = estimation_text(interface.inputs.method) + "\n"
    workflow.connect([
        (inputnode, sucor, [("in_data", "in_files"), ("metadata", "metadata")]),
        (sucor, outputnode, list(OUTPUTS.items())),
    ])  # fmt: skip
    return workflow
