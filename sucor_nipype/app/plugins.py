"""Choosing the Nipype plugin that runs the workflows."""

from __future__ import annotations

import os
import shlex
from concurrent.futures import Future
from typing import Any

import yaml
from nipype.pipeline import plugins

from ..errors import SucorError
from ..io.text import read_text
from .job import Job

QUEUED_SUBJECTS = 50


class WatchfulMultiProc(plugins.MultiProcPlugin):  # type: ignore[misc]
    """MultiProc, but it gives up when a worker is killed, where Nipype would wait for ever."""

    lost_worker = False

    def _async_callback(self, future: Future[Any]) -> None:
        if future.exception():
            self.lost_worker = True
        else:
            super()._async_callback(future)

    def _get_result(self, taskid: int) -> Any:
        if self.lost_worker:
            raise LostWorker
        return super()._get_result(taskid)


class LostWorker(BaseException):
    """Not an Exception, which Nipype would take for the failure of one node and carry on."""


def read_plugin(job: Job) -> tuple[Any, dict[str, Any]]:
    """The plugin's class, and its arguments."""
    arguments: dict[str, Any] = {"n_procs": job.nprocs, "raise_insufficient": False}
    if job.memory_gb:
        arguments["memory_gb"] = job.memory_gb
    if job.plugin_file is None:
        # For one CPU, a worker would only repeat this process's imports.
        return WatchfulMultiProc if job.nprocs > 1 else plugins.LinearPlugin, arguments

    remedy = "Write YAML with `plugin: SLURM`, or another of Nipype's, and `plugin_args: {...}`"
    text = read_text(job.plugin_file)
    try:
        settings = yaml.safe_load(text)
        name, arguments = settings["plugin"], arguments | dict(settings.get("plugin_args") or {})
    except (yaml.YAMLError, TypeError, KeyError, ValueError) as error:
        raise SucorError(job.plugin_file, "is not a plugin file", remedy) from error
    if (plugin := getattr(plugins, f"{name}Plugin", None)) is None:
        raise SucorError(job.plugin_file, f"Nipype has no plugin {name!r}", remedy)
    if issubclass(plugin, plugins.base.GraphPluginBase):
        cause = f"{name} returns before its jobs have run, so there would be nothing to report"
        raise SucorError(job.plugin_file, cause, "Use one that waits, such as SLURM, or an array")
    if is_queue(plugin):
        prepare_for_queue(job, name)
    return WatchfulMultiProc if name == "MultiProc" else plugin, arguments


def is_queue(plugin: Any) -> bool:
    return issubclass(plugin, plugins.base.SGELikeBatchManagerBase)


def prepare_for_queue(job: Job, name: str) -> None:
    work = str(job.work.resolve())
    if shlex.quote(work) != work:
        cause = f"Nipype's {name} plugin gives this path to a shell unquoted"
        raise SucorError(work, cause, "Give a --work-dir without spaces, accents or punctuation")
    os.environ.setdefault("LOGNAME", "sucor")  # Nipype names its jobs by it, and fails without


def subjects_at_once(job: Job) -> int:
    """Enough to keep the workers busy. A queue's are not this machine's CPUs."""
    return QUEUED_SUBJECTS if is_queue(read_plugin(job)[0]) else 2 * job.nprocs // job.threads
