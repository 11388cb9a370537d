"""One subject: discovery, b=0 selection, SuCor, correction and quality control."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from nipype import logging
from nipype.interfaces.utility import IdentityInterface
from nipype.pipeline.engine import Node
from niworkflows.engine.workflows import LiterateWorkflow

from ..bids.derivatives import check_destination, describe_dataset
from ..bids.links import scans_of
from ..bids.outputs import refuse_other_t1w
from ..bids.plan import SubjectPlan
from ..bids.planner import usable_plan
from ..bids.selection import Selection, checked_filters
from ..bids.settings import refuse_other_settings
from ..core.pairs import can_transport
from ..io.slices import slice_order
from ..options import Options
from ..reports.methods import correction_text, estimation_text
from ..telemetry import without_telemetry
from .graph import SubjectGraph, connect_all, identifier


@without_telemetry()
def init_subject_wf(
    bids_dir: str | os.PathLike[str],
    output_dir: str | os.PathLike[str],
    subject: str,
    *,
    sessions: Sequence[str] = (),
    bids_filters: Mapping[str, Mapping[str, Any]] | None = None,
    pe_dirs: Mapping[str, str] | None = None,
    undistorted: Sequence[str] = (),
    from_anatomy: bool = True,
    realign: bool = True,
    overwrite: bool = False,
    omp_nthreads: int = 1,
    name: str | None = None,
    **options: Any,
) -> LiterateWorkflow:
    """Give each run of a subject its best field, correct it, and write BIDS derivatives.

    The scans are found when the workflow is built, by the code behind `FindFieldmaps`, and the
    output folder is described then too. Each field gets `ExtractB0`, `SuCor` and `T1wAgreement`
    nodes, and each run one that corrects it as `ApplySuCor` does. Scans that cannot be used are
    logged.

    Parameters
    ----------
    bids_dir, output_dir
        The raw dataset, and the folder for the derivatives.
    subject
        A label, with or without ``sub-``.
    sessions, bids_filters, pe_dirs, undistorted
        As ``--session-label``, the content of ``--bids-filter-file``, ``--pe-dir`` and
        ``--undistorted``.
    from_anatomy, realign, overwrite
        As the BIDS-App's flags of these names, and with their defaults.
    omp_nthreads
        The threads of each node.
    name
        The workflow's; by default it is made from the subject's label.
    **options
        The BIDS-App's options by their Python names, such as ``method`` or ``output_spaces``.

    Returns
    -------
    LiterateWorkflow
        Its ``outputnode`` has lists of files in ``output_dir``: ``fieldmaps`` in Hz, their
        ``sidecars`` with the QC status, and the ``corrected`` scans.

    Raises
    ------
    SucorError
        If a fault leaves nothing to do, or the folder holds results of other settings.
    """
    root, destination, chosen = (
        Path(os.path.abspath(bids_dir)),
        Path(os.path.abspath(output_dir)),
        Options(realign=realign, **options),
    )
    check_destination(root, destination)
    filters = checked_filters(bids_filters or {}, "bids_filters")
    selection = Selection(sessions, filters, pe_dirs or {}, undistorted, from_anatomy)
    plan = usable_plan(root, subject, chosen, selection)
    for message in (*plan.problems, *plan.notes):
        logging.getLogger("nipype.workflow").warning("%s", message)
    if not overwrite:
        refuse_other_settings(destination, [plan.subject], chosen, selection)
        refuse_other_t1w(destination, plan)
    describe_dataset(root, destination, plan.settings)
    workflow = LiterateWorkflow(name=name or subject_wf_name(plan.subject))
    workflow.__desc__ = planned_text(plan, chosen)
    graph = SubjectGraph(workflow, plan, root, destination, chosen, omp_nthreads)
    outputs = {
        "fieldmaps": (graph.field_sinks, "images"),
        "sidecars": (graph.field_sinks, "sidecars"),
        "corrected": (graph.run_sinks, "images"),
    }
    outputnode = Node(IdentityInterface(fields=list(outputs)), name="outputnode")
    for field, (sinks, output) in outputs.items():
        if sinks:
            connect_all(workflow, sinks, output, outputnode, field)
        else:
            setattr(outputnode.inputs, field, [])
    return workflow


def subject_wf_name(subject: str) -> str:
    return f"sub_{identifier(subject)}_wf"


def planned_text(plan: SubjectPlan, options: Options) -> str:
    """The methods text for what is to run. The subject's page has that for what ran."""
    texts, steps = [], set()
    for estimate in plan.estimates:
        method = estimate.method(options.method)
        transported = can_transport(scan.shift for scan in scans_of(estimate.sources))
        texts.append(estimation_text(method, transported=transported))
    steps |= {"t1w_space"} if plan.space else set()
    steps |= {"no_field" for run in plan.runs if run.fmapid is None}
    for scan in scans_of(plan.targets):
        steps.add(options.interpolation)
        steps |= {"jacobian"} if options.jacobian else set()
        steps |= {"coregistration"} if options.register and plan.estimates else set()
        if options.realign and scan.series.count > 1:
            diffusion = {"diffusion_motion", "eddy_currents", "outliers"}
            steps |= diffusion if scan.is_diffusion else {"motion"}
            if slice_order(scan.series, scan.metadata, scan.encoding.axis):
                steps.add("slice_to_volume")
    return " ".join([*dict.fromkeys(texts), correction_text(steps)]).strip() + "\n"
