"""Choosing the Nipype plugin that runs the workflows."""

from __future__ import annotations

from concurrent.futures import Future
from typing import Any

import yaml
from nipype.pipeline import plugins

from ..errors import SucorError
from ..io.text import read_text
from .job import Job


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
        return WatchfulMultiProc, arguments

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
    return WatchfulMultiProc if name == "MultiProc" else plugin, arguments
