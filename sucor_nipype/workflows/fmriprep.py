"""Putting SuCor in TOPUP's place inside fMRIPrep, which has no plug-in point for it."""

from __future__ import annotations

import sys
from collections.abc import MutableMapping
from importlib import import_module
from typing import Any

from ..errors import SucorError
from .fieldmap import init_sucor_wf

TESTED_SERIES = ("25.2",)


def attribute_of(module: str, name: str) -> Any:
    try:
        return getattr(import_module(module), name)
    except (ImportError, AttributeError) as error:
        cause = f"has no {name}, so SuCor cannot take TOPUP's place ({error})"
        raise SucorError(
            module, cause, f"Install fMRIPrep {TESTED_SERIES[-1]}, or use --derivatives"
        ) from error


def replace_topup() -> None:
    """Make sdcflows build SuCor's workflow for opposed pairs, in this process."""
    module = "sdcflows.workflows.fit.pepolar"
    attribute_of(module, "init_topup_wf")
    vars(sys.modules[module])["init_topup_wf"] = init_sucor_wf


def hook_into_fmriprep() -> None:
    """Make fMRIPrep start its graph-building child process with `build_workflow`."""
    stock = attribute_of("fmriprep.cli.workflow", "build_workflow")
    names = vars(sys.modules["fmriprep.cli.workflow"])
    names.setdefault("stock_build_workflow", stock)
    names["build_workflow"] = build_workflow
    replace_topup()


def build_workflow(config_file: str, retval: MutableMapping[str, Any]) -> MutableMapping[str, Any]:
    """fMRIPrep's builder, hooked again because a spawned child inherits nothing.

    A graph that has TOPUP all the same is refused.
    """
    hook_into_fmriprep()
    attribute_of("fmriprep.cli.workflow", "stock_build_workflow")(config_file, retval)
    workflow = retval.get("workflow")
    nodes = [] if workflow is None else workflow._get_all_nodes()
    if found := [
        node
        for node in nodes
        if any(kind.__name__ == "TOPUP" for kind in type(node.interface).__mro__)
    ]:
        problem = SucorError(
            found[0].fullname,
            "would still run TOPUP",
            f"Use fMRIPrep {TESTED_SERIES[-1]}, or --derivatives",
        )
        print(f"sucor-fmriprep: error: {problem}", file=sys.stderr)
        retval.update(return_code=1, workflow=None)
    return retval
