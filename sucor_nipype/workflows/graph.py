"""The nodes of one subject: those of each field, and those of each batch of runs."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from math import prod
from pathlib import Path
from typing import Any

from nipype.interfaces.utility import Merge
from nipype.pipeline.engine import Node, Workflow

from ..bids.index import BidsFile
from ..bids.links import scans_of
from ..bids.outputs import (
    Outputs,
    anatomy_outputs,
    field_outputs,
    merge_outputs,
    raw_uri,
    scan_outputs,
)
from ..bids.plan import EstimatePlan, RunPlan, SubjectPlan
from ..bids.stale import Written
from ..interfaces import ExtractB0, SuCor, T1wAgreement
from ..interfaces.base import SucorInterface
from ..interfaces.derivatives import (
    CorrectRuns,
    DerivativesSink,
    FieldJob,
    FieldLink,
    RemoveStale,
    ReviewField,
    RunJob,
    StageAnatomy,
)
from ..interfaces.fallback import FallbackAgreement, FallbackSuCor
from ..io.nifti import stem
from ..options import APPLYING, CHOOSING, ESTIMATING, Options

BASE_GB = 0.3
BYTES_PER_VOXEL = 150


def identifier(text: str) -> str:
    """Graphviz can draw only such names."""
    return re.sub(r"[^A-Za-z0-9]", "_", text)


def batch_node(batch: Sequence[RunPlan]) -> str:
    return f"apply_{identifier(stem(batch[0].files[0].path))}"


def field_node(estimate: EstimatePlan) -> str:
    return f"qc_{estimate.label}"


def sink_node(source: str) -> str:
    return f"ds_{source}"


def link_to(estimate: EstimatePlan) -> FieldLink:
    return FieldLink(estimate.label, estimate.checked_by.path if estimate.checked_by else None)


class SubjectGraph:
    """Fills a workflow. ``field_sinks`` and ``run_sinks`` are the nodes that write its results."""

    def __init__(
        self,
        workflow: Workflow,
        plan: SubjectPlan,
        bids_dir: Path,
        output_dir: Path,
        options: Options,
        threads: int,
    ) -> None:
        self.workflow, self.plan, self.output_dir = workflow, plan, output_dir
        self.options, self.threads = options, threads
        self.estimators = {e.label: self.add_estimation(e) for e in plan.estimates}
        self.run_sinks: list[Node] = []
        batches = [(batch, self.add_batch(batch)) for batch in plan.batches(options)]
        self.field_sinks = [
            self.add_review(e, [n for b, n in batches if any(r.fmapid == e.label for r in b)])
            for e in plan.estimates
        ]
        tidy = RemoveStale((bids_dir, output_dir, Written.of(plan, options)))
        sinks = [*self.run_sinks, *self.field_sinks, *self.add_anatomy()]
        self.gather(sinks, self.add(tidy, "remove_stale", []))

    def add_anatomy(self) -> list[Node]:
        if (t1w := self.plan.space) is None:
            return []
        outputs = anatomy_outputs(t1w, self.plan)
        interface = StageAnatomy((t1w.path, outputs), in_files=[str(t1w.path)])
        return [self.add_sink(self.add(interface, "anat", []), [outputs])]

    def chosen(self, names: Sequence[str]) -> dict[str, Any]:
        return {name: getattr(self.options, name) for name in names}

    def add_estimation(self, estimate: EstimatePlan) -> list[Node]:
        """b=0 extraction, SuCor and the T1w's registration. The last two are returned."""
        label, sources = estimate.label, estimate.sources
        estimator, comparer = (
            (FallbackSuCor, FallbackAgreement) if estimate.anatomy else (SuCor, T1wAgreement)
        )
        interface = estimator(
            metadata=[dict(f.metadata) for f in sources], **self.chosen(ESTIMATING)
        )
        interface.activity = f"estimating the field {label}"
        if estimate.companions:
            interface.inputs.trait_set(in_files=str(sources[0].path), mm_per_hz=estimate.mm_per_hz)
        elif not all(estimate.readout_times):  # a time of 0 is not taken from a sidecar
            interface.inputs.readout_times = estimate.readout_times
        if estimate.anatomy:
            interface.inputs.anatomy = str(estimate.anatomy.path)
        sucor = self.add(interface, f"sucor_{label}", sources, self.threads)
        if not estimate.companions:
            self.add_extraction(estimate, sucor)
        if estimate.t1w is None:
            return [sucor]
        agreement = comparer(t1w=str(estimate.t1w.path), strict=False)
        t1w = self.add(agreement, f"t1w_{label}", sources[:1])
        links = [("out_uncorrected", "before"), ("out_corrected", "after"), ("out_mask", "mask")]
        self.workflow.connect([(sucor, t1w, links)])
        return [sucor, t1w]

    def add_extraction(self, estimate: EstimatePlan, sucor: Node) -> None:
        extractors = [
            self.add(
                ExtractB0(in_file=str(f.path), metadata=dict(f.metadata), **self.chosen(CHOOSING)),
                f"b0_{estimate.label}_{number}",
                [f],
            )
            for number, f in enumerate(estimate.sources, 1)
        ]
        for output, into in ("out_file", "in_files"), ("out_origin", "origins"):
            connect_all(self.workflow, extractors, output, sucor, into)

    def add_batch(self, batch: Sequence[RunPlan]) -> Node:
        plan, jobs, files = self.plan, [], [file for run in batch for file in run.files]
        outputs: list[Outputs] = []
        for run in batch:
            scans, estimate = [], plan.estimate_for(run)
            for file in run.files:
                by_space = scan_outputs(file, run, plan)
                wanted = {space: by_space[space] for space in self.options.output_spaces}
                scans.append((file.path, dict(file.metadata), wanted))
                outputs += by_space.values()
            t1w = (run.t1w.path, raw_uri(run.t1w)) if run.t1w else (None, None)
            jobs.append(RunJob(scans, link_to(estimate) if estimate else None, *t1w))
        merges = merge_outputs(batch, plan, self.options)
        paths = [str(file.path) for file in (*files, batch[0].t1w) if file]
        interface = CorrectRuns((jobs, merges), in_files=paths, **self.chosen(APPLYING))
        interface.activity = f"correcting {', '.join(file.name for file in files)}"
        node = self.add(interface, batch_node(batch), files, self.threads)
        for label in dict.fromkeys(run.fmapid for run in batch if run.fmapid):
            self.gather(self.estimators[label], node)
        outputs += (each for merge in merges for each in merge.outputs.values())
        self.run_sinks.append(self.add_sink(node, outputs))
        return node

    def add_review(self, estimate: EstimatePlan, batches: Sequence[Node]) -> Node:
        outputs, names = field_outputs(estimate, self.plan), [node.name for node in batches]
        interface = ReviewField(FieldJob(link_to(estimate), outputs, names, estimate.warnings))
        interface.activity = f"checking the field {estimate.label}"
        node = self.add(interface, field_node(estimate), estimate.sources[:1])
        self.gather([*self.estimators[estimate.label], *batches], node)
        return self.add_sink(node, [outputs])

    def add_sink(self, source: Node, outputs: Sequence[Outputs]) -> Node:
        interface = DerivativesSink(output_dir=str(self.output_dir), outputs=outputs)
        node = self.add(interface, sink_node(source.name), [])
        self.workflow.connect(source, "staged", node, "staged")
        return node

    def gather(self, producers: Iterable[Node], consumer: Node) -> None:
        for node in producers:
            links = consumer.interface.accept(node.name, list(node.outputs.get()))
            self.workflow.connect([(node, consumer, links)])

    def add(
        self, interface: SucorInterface, name: str, files: Sequence[BidsFile], threads: int = 1
    ) -> Node:
        """A node that declares its memory, and notes why it failed."""
        interface.inputs.num_threads = threads
        interface.notes_problems = True
        voxels = sum(prod(scan.series.shape) for scan in scans_of(files))
        memory = BASE_GB + voxels * BYTES_PER_VOXEL / 2**30
        if getattr(interface.inputs, "realign", False):  # a DWI is held whole, with its gaps
            dwis = scans_of(file for file in files if file.suffix == "dwi")
            memory += sum(8 * prod(scan.series.image.shape) for scan in dwis) / 2**30
        node = Node(interface, name=name, n_procs=threads, mem_gb=memory)
        # Later nodes read the files beside a field, and the BIDS-App those that note a failure.
        node.config = {"execution": {"remove_unnecessary_outputs": False}}
        return node


def connect_all(
    workflow: Workflow, producers: Sequence[Node], output: str, consumer: Node, into: str
) -> None:
    """Give one input the list of several nodes' outputs."""
    name = f"merge_{consumer.name}_{into}"
    merge = Node(Merge(len(producers)), name=name, run_without_submitting=True)
    for number, producer in enumerate(producers, 1):
        workflow.connect(producer, output, merge, f"in{number}")
    workflow.connect(merge, "out", consumer, into)
