"""One estimate, in the shape of sdcflows' ``init_topup_wf``."""

from __future__ import annotations

from typing import Any

from nipype.interfaces.utility import IdentityInterface
from nipype.pipeline.engine import Node
from niworkflows.engine.workflows import LiterateWorkflow

from ..interfaces import SuCor
from ..reports.methods import estimation_text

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

    No file is read while the graph is built. ``sloppy``, ``debug`` and ``topup_config`` have no
    effect. Of ``kwargs``, SuCor's ``method``, ``noise`` and ``b0_threshold`` are used.

    Inputs
    ------
    in_data
        3D or 4D EPI files.
    metadata
        Their sidecars, as dictionaries.

    Outputs
    -------
    fmap, fmap_ref, fmap_mask
        The field in Hz, the mean corrected scan and a brain mask, on the reference's grid.
    fmap_coeff
        The field as B-spline coefficients.
    method
        The name of the kind of estimate, for reports.
    out_warps, jacobians, xfms
        For each volume used, its warp, Jacobian and motion in FSL's formats.
    sidecar
        JSON with the motion, measures, warnings and flags.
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
