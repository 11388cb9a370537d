"""One field of a subject: b=0 extraction, SuCor, correction, T1w registration, QC and outputs."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from math import prod
from pathlib import Path
from typing import Any

from nipype.interfaces.utility import IdentityInterface, Merge, Select
from nipype.pipeline.engine import Node, Workflow

from ..bids.derivatives import estimate_outputs
from ..bids.index import BidsFile
from ..bids.links import scans_of
from ..bids.plan import EstimatePlan
from ..interfaces import ApplySuCor, ExtractB0, SuCor, T1wAgreement
from ..interfaces.base import SucorInterface
from ..interfaces.derivatives import Publish, QualityControl
from ..interfaces.diffusion import FitDiffusion, MergeDwi
from ..io.nifti import stem
from ..options import APPLYING, CHOOSING, ESTIMATING, Options

OUTPUTS = ("fieldmap", "sidecar", "corrected")
BASE_GB = 0.3
BYTES_PER_VOXEL = 150


def estimate_wf(
    estimate: EstimatePlan, output_dir: Path, options: Options, threads: int
) -> Workflow:
    workflow = Workflow(name=estimate.label)
    sucor = add_estimation(workflow, estimate, options, threads)
    appliers = add_corrections(workflow, estimate, sucor, options, threads)
    earlier = {"estimate": sucor} | {f"scan{n}": node for n, node in enumerate(appliers)}

    merges = estimate.merges if options.merge_dwi else []
    for number, group in enumerate(merges):
        merge = node_for(
            MergeDwi(scans=len(group)), node_name("merge", group[0]), threads, group[:1]
        )
        runs = (appliers[estimate.targets.index(file)] for file in group)
        gather(workflow, {f"scan{n}": node for n, node in enumerate(runs)}, merge)
        earlier[f"merge{number}"] = merge

    warnings = [*estimate.warnings, *(unequal_echoes(estimate) if options.realign else ())]
    checking = QualityControl(warnings=warnings, scans=len(appliers), merges=len(merges))
    if estimate.t1w:
        checking.inputs.t1w = t1w = str(estimate.t1w.path)
        agreement = T1wAgreement(t1w=t1w, strict=False)
        earlier["t1w"] = node_for(agreement, "t1w_agreement", 1, estimate.sources[:1])
        links = [("out_uncorrected", "before"), ("out_corrected", "after"), ("out_mask", "mask")]
        workflow.connect([(sucor, earlier["t1w"], links)])
    qc = node_for(checking, "qc", 1, estimate.sources[:1])

    outputs = estimate_outputs(estimate, output_dir)
    tables = [str(path) for target in outputs.targets for path in target.tables.values()]
    publishing = Publish(outputs=outputs, options=options, scans=len(appliers), tables=tables)
    publish = node_for(publishing, "publish", 1, [])
    gather(workflow, earlier, qc)
    gather(workflow, earlier | {"qc": qc}, publish)
    outputnode = Node(IdentityInterface(fields=list(OUTPUTS)), name="outputnode")
    workflow.connect([(publish, outputnode, [(name, name) for name in OUTPUTS])])
    return workflow


def gather(workflow: Workflow, producers: Mapping[str, Node], consumer: Node) -> None:
    for name, node in producers.items():
        links = consumer.interface.accept(name, list(node.outputs.get()))
        workflow.connect([(node, consumer, links)])


def length_of(file: BidsFile) -> int:
    return file.scan.series.count if file.scan else 0


def unequal_echoes(estimate: EstimatePlan) -> Iterator[str]:
    for target in estimate.targets:
        if length_of(first := estimate.first_of(target)) != length_of(target):
            yield (
                f"{target.name} has {length_of(target)} volumes and {first.name} has "
                f"{length_of(first)}, so they cannot share one estimate of the motion."
            )


def add_estimation(
    workflow: Workflow, estimate: EstimatePlan, options: Options, threads: int
) -> Node:
    sources = estimate.sources
    interface = SuCor(metadata=[dict(f.metadata) for f in sources], **chosen(options, ESTIMATING))
    if not all(estimate.readout_times):  # a time of 0 is not taken from a sidecar
        interface.inputs.readout_times = estimate.readout_times
    if estimate.anatomy:
        interface.inputs.anatomy = str(estimate.anatomy.path)
    sucor = node_for(interface, "sucor", threads, sources)
    extractors = [scan_node(ExtractB0, "b0", f, chosen(options, CHOOSING), 1) for f in sources]
    for output, into in ("out_file", "in_files"), ("out_origin", "origins"):
        merge = Node(Merge(len(sources)), name=f"merge_{into}", run_without_submitting=True)
        for number, extractor in enumerate(extractors, 1):
            workflow.connect(extractor, output, merge, f"in{number}")
        workflow.connect(merge, "out", sucor, into)
    return sucor


def add_corrections(
    workflow: Workflow, estimate: EstimatePlan, sucor: Node, options: Options, threads: int
) -> list[Node]:
    appliers = {
        target: scan_node(ApplySuCor, "apply", target, chosen(options, APPLYING), threads)
        for target in estimate.targets
    }
    for target, applier in appliers.items():
        workflow.connect(sucor, "out_fieldmap", applier, "fieldmap")
        connect_head_position(workflow, estimate, target, sucor, appliers)
    if options.realign and (runs := estimate.dwi_runs)[1:]:
        files, metadata = [str(run.path) for run in runs], [dict(run.metadata) for run in runs]
        fitting = FitDiffusion(in_files=files, metadata=metadata, **chosen(options, APPLYING))
        fit = node_for(fitting, "fit_diffusion", threads, runs)
        workflow.connect(
            [(sucor, fit, [("out_fieldmap", "fieldmap"), ("out_corrected", "reference")])]
        )
        for index, run in enumerate(runs):
            pick = Node(Select(index=index), node_name("model", run), run_without_submitting=True)
            workflow.connect(fit, "out_models", pick, "inlist")
            workflow.connect(pick, "out", appliers[run], "diffusion_model")
    return list(appliers.values())


def connect_head_position(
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
        if applier.inputs.realign and length_of(first) == length_of(target):
            shared = "diffusion_model" if target.suffix == "dwi" else "motion"
            workflow.connect(appliers[first], f"out_{shared}", applier, shared)
        return
    leader = estimate.leader_of(target)
    # A realigned DWI lies as its first sound b=0 does, which need not be the estimate's first.
    realigned_dwi = applier.inputs.realign and target.suffix == "dwi" and length_of(target) > 1
    into = "start" if target.is_time_series else "transform"
    if leader is not target:
        workflow.connect(appliers[leader], "out_transform", applier, into)
        workflow.connect(appliers[leader], "out_reference", applier, "reference")
        if applier.inputs.realign and target.suffix == "asl":
            workflow.connect(appliers[leader], "out_transform", applier, "position")
    elif target in estimate.sources and applier.inputs.register and not realigned_dwi:
        index = estimate.sources.index(target)
        pick = Node(Select(index=index), name=f"motion_{applier.name}", run_without_submitting=True)
        workflow.connect(sucor, "out_transforms", pick, "inlist")
        workflow.connect(pick, "out", applier, into)
    else:
        workflow.connect(sucor, "out_corrected", applier, "reference")


def chosen(options: Options, names: Sequence[str]) -> dict[str, Any]:
    return {name: getattr(options, name) for name in names}


def scan_node(
    kind: type[SucorInterface], step: str, file: BidsFile, inputs: Mapping[str, Any], threads: int
) -> Node:
    interface = kind(in_file=str(file.path), metadata=dict(file.metadata), **inputs)
    return node_for(interface, node_name(step, file), threads, [file])


def node_name(step: str, file: BidsFile) -> str:
    return f"{step}_" + re.sub(r"[^A-Za-z0-9-]", "_", stem(file.path))


def node_for(interface: SucorInterface, name: str, threads: int, files: Sequence[BidsFile]) -> Node:
    """A node that declares its memory, and notes why it failed."""
    interface.inputs.num_threads = threads
    interface.notes_problems = True
    voxels = sum(prod(scan.series.shape) for scan in scans_of(files))
    memory = BASE_GB + voxels * BYTES_PER_VOXEL / 2**30
    if getattr(interface.inputs, "realign", False):  # a DWI is held whole, with its gaps
        dwis = scans_of(file for file in files if file.suffix == "dwi")
        memory += sum(8 * prod(scan.series.image.shape) for scan in dwis) / 2**30
    node = Node(interface, name=name, n_procs=threads, mem_gb=memory)
    # The BIDS-App looks in the node's folder for what became of it.
    node.config = {"execution": {"remove_unnecessary_outputs": False}}
    return node
