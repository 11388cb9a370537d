"""One subject: discovery, b=0 selection, SuCor, correction and quality control."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping, Sequence
from math import prod
from pathlib import Path
from typing import Any

from nipype import logging
from nipype.interfaces.utility import Merge, Select
from nipype.pipeline.engine import Node, Workflow
from niworkflows.engine.workflows import LiterateWorkflow

from ..bids.derivatives import check_destination, describe_dataset, estimate_outputs
from ..bids.index import BidsFile
from ..bids.links import scans_of
from ..bids.plan import EstimatePlan, SubjectPlan
from ..bids.planner import usable_plan
from ..bids.selection import Selection
from ..interfaces import ApplySuCor, SuCor
from ..interfaces.base import SucorInterface
from ..interfaces.derivatives import Publish, QualityControl
from ..io.nifti import stem
from ..options import APPLYING, ESTIMATING, Options
from ..reports.methods import correction_text, estimation_text

BASE_GB = 0.3
BYTES_PER_VOXEL = 150


def init_subject_wf(
    bids_dir: str | os.PathLike[str],
    output_dir: str | os.PathLike[str],
    subject: str,
    *,
    sessions: Sequence[str] = (),
    bids_filters: Mapping[str, Mapping[str, Any]] | None = None,
    pe_dirs: Mapping[str, str] | None = None,
    undistorted: Sequence[str] = (),
    from_anatomy: bool = False,
    omp_nthreads: int = 1,
    name: str | None = None,
    **options: Any,
) -> LiterateWorkflow:
    """Estimate every field of a subject, correct its scans, and write BIDS derivatives.

    The scans are found, and the output folder described, when the workflow is built. Scans that
    cannot be used are logged; if no estimate is left, the first reason is raised.

    Parameters
    ----------
    sessions, bids_filters, pe_dirs, undistorted, from_anatomy
        As ``--session-label``, the content of ``--bids-filter-file``, ``--pe-dir``,
        ``--undistorted`` and ``--from-anatomy``.
    **options
        The BIDS-App's options by their Python names, such as ``method`` or ``b0_threshold``.
    """
    root, destination, chosen = (
        Path(os.path.abspath(bids_dir)),
        Path(os.path.abspath(output_dir)),
        Options(**options),
    )
    check_destination(root, destination)
    selection = Selection(sessions, bids_filters or {}, pe_dirs or {}, undistorted, from_anatomy)
    plan = usable_plan(root, subject, chosen, selection)
    for message in (*plan.problems, *plan.notes):
        logging.getLogger("nipype.workflow").warning("%s", message)
    describe_dataset(root, destination)
    return planned_wf(plan, destination, chosen, omp_nthreads, name)


def subject_wf_name(subject: str) -> str:
    return f"sub_{subject.replace('+', '_')}_wf"


def planned_wf(
    plan: SubjectPlan, output_dir: Path, options: Options, threads: int, name: str | None = None
) -> LiterateWorkflow:
    workflow = LiterateWorkflow(name=name or subject_wf_name(plan.subject))
    applied = correction_text(
        options.interpolation, options.jacobian, options.register, options.realign
    )
    methods = {"anatomy" if estimate.anatomy else options.method for estimate in plan.estimates}
    texts = map(estimation_text, sorted(methods, reverse=True))
    workflow.__desc__ = " ".join([*texts, applied]) + "\n"
    workflow.add_nodes(
        [estimate_wf(estimate, output_dir, options, threads) for estimate in plan.estimates]
    )
    return workflow


def estimate_wf(
    estimate: EstimatePlan, output_dir: Path, options: Options, threads: int
) -> Workflow:
    sources, targets = estimate.sources, estimate.targets
    sucor = node_for(
        SuCor(
            in_files=[str(source.path) for source in sources],
            metadata=[dict(source.metadata) for source in sources],
            **stated_times(sources),
            **{key: getattr(options, key) for key in ESTIMATING},
        ),
        "sucor", threads, sources,
    )  # fmt: skip
    if estimate.anatomy:
        sucor.inputs.anatomy = str(estimate.anatomy.path)
    review = node_for(QualityControl(warnings=estimate.warnings), "review", 1, sources[:1])
    if estimate.t1w:
        review.inputs.t1w = str(estimate.t1w.path)
    publish = node_for(
        Publish(outputs=estimate_outputs(estimate, output_dir), options=options), "publish", 1, []
    )

    workflow = Workflow(name=estimate.label)
    workflow.connect([
        (sucor, review, [("out_sidecar", "sidecar")]),
        (sucor, publish, [("out_fieldmap", "fieldmap")]),
        (review, publish, [("sidecar", "sidecar"), ("figures", "figures")]),
    ])  # fmt: skip

    appliers = {target: apply_node(target, options, threads) for target in targets}
    for target, applier in appliers.items():
        workflow.connect(sucor, "out_fieldmap", applier, "fieldmap")
        place_by_leader(workflow, estimate, target, sucor, appliers)

    # fMRIPrep's reference for a run is its sbref, if it has one.
    seen_by_fmriprep = [appliers[estimate.leader_of(target)] for target in targets]
    gathered = (
        (appliers.values(), "out_sidecar", review, "placements"),
        (appliers.values(), "out_file", publish, "corrected"),
        (seen_by_fmriprep, "out_transform", publish, "transforms"),
    )
    for nodes, output, consumer, into in gathered if targets else ():
        merge = Node(Merge(len(targets)), name=f"merge_{into}", run_without_submitting=True)
        for number, node in enumerate(nodes, 1):
            workflow.connect(node, output, merge, f"in{number}")
        workflow.connect(merge, "out", consumer, into)
    return workflow


def place_by_leader(
    workflow: Workflow,
    estimate: EstimatePlan,
    target: BidsFile,
    sucor: Node,
    appliers: Mapping[BidsFile, Node],
) -> None:
    """Echoes and parts lie, and move, as the first of them does. That one may have moved on."""
    applier, first = appliers[target], estimate.first_of(target)
    if first is not target:
        workflow.connect(appliers[first], "out_transform", applier, "transform")
        if applier.inputs.realign:
            workflow.connect(appliers[first], "out_motion", applier, "motion")
        return
    leader = estimate.leader_of(target)
    into = "start" if target.is_time_series else "transform"
    if leader is not target:
        workflow.connect(appliers[leader], "out_transform", applier, into)
        workflow.connect(appliers[leader], "out_file", applier, "reference")
    elif target in estimate.sources and applier.inputs.register:
        index = estimate.sources.index(target)
        pick = Node(Select(index=index), name=f"motion_{applier.name}", run_without_submitting=True)
        workflow.connect(sucor, "out_transforms", pick, "inlist")
        workflow.connect(pick, "out", applier, into)
    else:
        workflow.connect(sucor, "out_corrected", applier, "reference")


def stated_times(sources: Sequence[BidsFile]) -> dict[str, list[float]]:
    """A time of 0 is taken only as an input of its own, and not from a raw sidecar."""
    times = [scan.encoding.readout_time for scan in scans_of(sources)]
    return {} if all(times) else {"readout_times": times}


def apply_node(target: BidsFile, options: Options, threads: int) -> Node:
    interface = ApplySuCor(
        in_file=str(target.path),
        metadata=dict(target.metadata),
        **{key: getattr(options, key) for key in APPLYING},
    )
    return node_for(interface, apply_node_name(target), threads, [target])


def apply_node_name(target: BidsFile) -> str:
    return "apply_" + re.sub(r"[^A-Za-z0-9-]", "_", stem(target.path))


def node_for(
    interface: SucorInterface,
    name: str,
    threads: int,
    files: Sequence[BidsFile],
) -> Node:
    """A node that declares its memory, and notes why it failed."""
    interface.inputs.num_threads = threads
    interface.notes_problems = True
    voxels = sum(prod(scan.series.shape) for scan in scans_of(files))
    node = Node(
        interface, name=name, n_procs=threads, mem_gb=BASE_GB + voxels * BYTES_PER_VOXEL / 2**30
    )
    # Later nodes read a node's folder as a whole.
    node.config = {"execution": {"remove_unnecessary_outputs": False}}
    return node
