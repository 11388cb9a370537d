"""Running subjects' workflows on Nipype, and finding out what came of them."""

from __future__ import annotations

import json
import logging
import shutil
from collections.abc import Sequence
from concurrent.futures.process import BrokenProcessPool
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from nipype.pipeline.engine import Workflow

from ..bids.outputs import scan_outputs
from ..bids.plan import RunPlan, SubjectPlan
from ..console import say
from ..errors import SucorError, explain
from ..interfaces.base import PROBLEM_FILE
from ..options import T1W
from ..workflows.graph import SubjectGraph, batch_node, field_node, sink_node
from ..workflows.subject import subject_wf_name
from .job import Job, Outcome
from .plugins import LostWorker, read_plugin

# Nipype passes a node's own failure on as text. With less room than this, the disk was the cause.
MIN_FREE_BYTES = 2**20
# A file with this ending stands beside a node's folder from its start until it has succeeded.
UNFINISHED = ".unfinished"


@dataclass
class Progress:
    """Nipype's status callback. ``finished`` has the folders of the nodes that succeeded."""

    finished: set[Path] = field(default_factory=set)
    crash: Exception | None = None

    def __call__(self, node: Any, status: str) -> None:
        folder = Path(node.output_dir())
        marker = folder.with_name(folder.name + UNFINISHED)
        if status == "start":
            folder.parent.mkdir(parents=True, exist_ok=True)
            marker.touch()
            if activity := getattr(node.interface, "activity", ""):
                say(f"sub-{folder.parent.name[4:-3]}: {activity}")
        elif status == "end":
            marker.unlink(missing_ok=True)
            self.finished.add(folder)


def work_folder(job: Job, subject: str) -> Path:
    return job.work.resolve() / job.workflow_name / subject_wf_name(subject)


def run_plans(job: Job, outcomes: Sequence[Outcome]) -> None:
    """Run some subjects together. One that fails on a file goes on without it, if it can."""
    todo = [(each, each.plan) for each in outcomes if each.plan.estimates or each.plan.runs]
    while todo:
        progress = run_workflow(job, [plan for _, plan in todo])
        pruned = [(each, plan, collect(job, each, plan, progress)) for each, plan in todo]
        todo = [
            (each, new) for each, old, new in pruned if new != old and not job.stop_on_first_crash
        ]
    for outcome in outcomes:
        if job.work_dir is None and not outcome.failures:
            shutil.rmtree(work_folder(job, outcome.plan.subject), ignore_errors=True)


def run_workflow(job: Job, plans: Sequence[SubjectPlan]) -> Progress:
    level = [logging.CRITICAL, logging.INFO, logging.DEBUG][min(job.verbosity, 2)]
    for name in ("workflow", "interface", "utils"):
        logging.getLogger(f"nipype.{name}").setLevel(level)
    workflow = Workflow(job.workflow_name, base_dir=str(job.work.resolve()))
    workflow.config["execution"] |= {
        "crashdump_dir": str(job.work / "crashes"),
        "crashfile_format": "txt",
        "create_report": False,  # its files are shared by all jobs, and are not written atomically
        "poll_sleep_duration": 2 if job.plugin_file else 0.1,
        "stop_on_first_crash": job.stop_on_first_crash,
        "write_provenance": False,
    }
    for plan in plans:
        # A node that was killed or failed starts afresh: Nipype trips over what it left.
        for marker in work_folder(job, plan.subject).glob(f"*{UNFINISHED}"):
            shutil.rmtree(marker.with_suffix(""), ignore_errors=True)
            marker.unlink()
        subject = Workflow(subject_wf_name(plan.subject))
        SubjectGraph(subject, plan, job.bids_dir, job.output_dir, job.options, job.threads)
        workflow.add_nodes([subject])
    (plugin, arguments), progress = read_plugin(job), Progress()
    try:
        workflow.run(plugin(plugin_args=arguments | {"status_callback": progress}))
    except (LostWorker, BrokenProcessPool):
        cause = "a worker process was killed, perhaps for lack of memory"
        progress.crash = SucorError(
            job.work, cause, "Give --mem or a lower --nprocs, then run again"
        )
    except Exception as error:
        progress.crash = error
    return progress


def collect(job: Job, outcome: Outcome, plan: SubjectPlan, progress: Progress) -> SubjectPlan:
    """Add what became of a subject's nodes to its outcome; and return the plan less what failed."""
    folder = work_folder(job, plan.subject)
    problems = {
        path.parent.name: SucorError(*json.loads(path.read_bytes()))
        for path in sorted(folder.glob(f"*/{PROBLEM_FILE}"))
    }
    unusable, unfinished = {problem.file for problem in problems.values()}, []
    for estimate in plan.estimates:
        if folder / sink_node(field_node(estimate)) in progress.finished:
            outcome.published.add(estimate.label)
        else:
            unfinished.append(estimate.sources[0])
    for batch in plan.batches(job.options):
        files = {str(file.path): file for run in batch for file in run.files}
        if folder / sink_node(batch_node(batch)) in progress.finished:
            note_written(job, outcome, plan, batch)
        else:
            unfinished += files.values()
        t1ws = [str(run.t1w.path) for run in batch if run.t1w]
        if (problem := problems.get(batch_node(batch))) and problem.file not in (*files, *t1ws):
            unusable |= files.keys()  # no one of them is to blame
    outcome.failures += problems.values()
    if unfinished and not problems:
        outcome.failures.append(unexplained(job, unfinished[0].path, progress.crash))
    return plan.without(unusable)


def note_written(job: Job, outcome: Outcome, plan: SubjectPlan, batch: Sequence[RunPlan]) -> None:
    for run, file in ((each, file) for each in batch for file in each.files):
        outputs = scan_outputs(file, run, plan).items()
        spaces = [
            space for space, each in outputs if (job.output_dir / each.files["json"]).exists()
        ]
        outcome.corrected |= {file.name} if spaces else set()
        if plan.space and T1W not in spaces:
            cause = f"could not be aligned with {plan.space.name}, so it is not in that space"
            remedy = "Check that both are of one head, and that neither is mirrored"
            outcome.failures.append(SucorError(file.path, cause, remedy))


def unexplained(job: Job, source: Path, crash: Exception | None) -> SucorError:
    if crash and (problem := explain(crash)):
        return problem
    if shutil.disk_usage(job.work).free < MIN_FREE_BYTES:
        return SucorError(job.work, "no space left on device", "Free some, then run again")
    if job.stop_on_first_crash:
        return SucorError(
            source, "its estimate was stopped by --stop-on-first-crash", "Run again to resume"
        )
    last_line = (str(crash).strip().splitlines() or [repr(crash)])[-1].strip().rstrip(".")
    return SucorError(
        source,
        f"its estimate did not finish ({last_line})",
        f"See {job.work / 'crashes'}, or run again with -v",
    )
