"""Running subjects' workflows on Nipype, and finding out what came of them."""

from __future__ import annotations

import json
import logging
import shutil
from collections.abc import Sequence
from concurrent.futures.process import BrokenProcessPool
from pathlib import Path
from typing import Any

from ..bids.plan import SubjectPlan
from ..console import say
from ..errors import SucorError, explain
from ..interfaces.base import PROBLEM_FILE
from ..interfaces.derivatives import PUBLISHED_FILE
from ..workflows.estimate import node_name
from ..workflows.subject import planned_wf, subject_wf_name
from .job import Job, Outcome
from .plugins import LostWorker, read_plugin

# Nipype passes a node's own failure on as text. With less room than this, the disk was the cause.
MIN_FREE_BYTES = 2**20
STEPS = {
    "sucor": "estimating the field",
    "fit_diffusion": "fitting eddy currents and motion",
    "qc": "checking the result",
    "publish": "writing",
}


def show_progress(node: Any, status: str) -> None:
    *_, subject, label, step = node.fullname.split(".")
    doing = (
        f"correcting {Path(node.inputs.in_file).name}"
        if step.startswith("apply_")
        else STEPS.get(step)
    )
    if status == "start" and doing:
        say(f"sub-{subject[4:-3]} {label}: {doing}")


def work_folder(job: Job, subject: str) -> Path:
    return job.work / job.workflow_name / subject_wf_name(subject)


def run_plans(job: Job, outcomes: Sequence[Outcome]) -> None:
    """Run some subjects together. An estimate is finished without a file that it can spare."""
    todo = [(outcome, outcome.plan) for outcome in outcomes if outcome.plan.estimates]
    while todo:
        crash = run_workflow(job, [plan for _, plan in todo])
        again = []
        for outcome, plan in todo:
            failures = collect(job, outcome, plan, crash)
            pruned = plan.without(
                {failure.file for failure in failures} | failed_targets(job, plan)
            )
            changed = [
                new for old, new in zip(plan.estimates, pruned.estimates, strict=True)
                if new != old and new.label not in outcome.published
            ]  # fmt: skip
            if changed and not job.stop_on_first_crash:
                again.append((outcome, SubjectPlan(plan.subject, changed)))
        todo = again
    for outcome in outcomes:
        if job.work_dir is None and not outcome.failures:
            shutil.rmtree(work_folder(job, outcome.plan.subject), ignore_errors=True)


def run_workflow(job: Job, plans: Sequence[SubjectPlan]) -> Exception | None:
    from nipype.pipeline.engine import Workflow

    level = [logging.CRITICAL, logging.INFO, logging.DEBUG][min(job.verbosity, 2)]
    for name in ("workflow", "interface", "utils"):
        logging.getLogger(f"nipype.{name}").setLevel(level)
    workflow = Workflow(job.workflow_name, base_dir=str(job.work))
    workflow.config["execution"] |= {
        "crashdump_dir": str(job.work / "crashes"),
        "crashfile_format": "txt",
        "create_report": False,  # its files are shared by all jobs, and are not written atomically
        "poll_sleep_duration": 2 if job.plugin_file else 0.1,
        "stop_on_first_crash": job.stop_on_first_crash,
        "write_provenance": False,
    }
    for plan in plans:
        for name in (PROBLEM_FILE, PUBLISHED_FILE):
            for old in work_folder(job, plan.subject).glob(f"*/*/{name}"):
                old.unlink()
        clear_unfinished_nodes(work_folder(job, plan.subject))
        workflow.add_nodes([planned_wf(plan, job.output_dir, job.options, job.threads)])
    plugin, arguments = read_plugin(job)
    try:
        workflow.run(plugin(plugin_args=arguments | {"status_callback": show_progress}))
    except (LostWorker, BrokenProcessPool):
        cause = "a worker process was killed, perhaps for lack of memory"
        return SucorError(job.work, cause, "Give --mem or a lower --nprocs, then run again")
    except Exception as error:
        return error
    return None


def clear_unfinished_nodes(folder: Path) -> None:
    """A node that was killed or failed starts afresh: Nipype trips over what it left."""
    for node in folder.glob("*/*/"):
        if (
            any(node.glob("_0x*_unfinished.json"))
            or not any(node.glob("_0x*.json"))
            or not any(node.glob("result_*.pklz"))
        ):
            shutil.rmtree(node, ignore_errors=True)


def failed_targets(job: Job, plan: SubjectPlan) -> set[str]:
    folder = work_folder(job, plan.subject)
    return {
        str(target.path)
        for estimate in plan.estimates
        for target in estimate.targets
        if (folder / estimate.label / node_name("apply", target) / PROBLEM_FILE).exists()
    }


def collect(
    job: Job, outcome: Outcome, plan: SubjectPlan, crash: Exception | None
) -> list[SucorError]:
    """Add what the nodes left in their folders to a subject's outcome, and return its failures."""
    failures = []
    for estimate in plan.estimates:
        folder = work_folder(job, plan.subject) / estimate.label
        noted = [
            SucorError(*json.loads(path.read_bytes()))
            for path in sorted(folder.glob(f"*/{PROBLEM_FILE}"))
        ]
        failures += noted
        if (folder / "publish" / PUBLISHED_FILE).exists():
            outcome.published.add(estimate.label)
        elif not noted:
            failures.append(unexplained(job, estimate.sources[0].path, crash))
    outcome.failures += failures
    return failures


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
