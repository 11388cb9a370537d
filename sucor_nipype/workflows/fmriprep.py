"""Putting SuCor in TOPUP's place inside fMRIPrep, which has no plug-in point for it."""

from __future__ import annotations

import sys
from collections.abc import Iterator, Mapping, MutableMapping
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from types import SimpleNamespace
from typing import Any
from unittest.mock import patch

from nipype.pipeline.engine import Node

from ..bids.labels import stripped
from ..errors import SucorError
from ..interfaces.reportlet import Reportlet
from ..io.sidecars import shim_setting
from ..reports.methods import BIBTEX
from .fieldmap import init_sucor_wf

TESTED_SERIES = ("25.2",)
BUILDERS, SUBJECTS = "fmriprep.cli.workflow", "fmriprep.workflows.base"
CITATION_KEYS = {
    "(Andersson et al., 2003)": "[@topup]",
    "(Chigurupati and Garyfallidis, 2026)": "[@Chigurupati2026]",
}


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
    """Make fMRIPrep start its child processes with `build_workflow` and `build_boilerplate`."""
    for ours in build_workflow, build_boilerplate:
        stock = attribute_of(BUILDERS, ours.__name__)
        names = vars(sys.modules[BUILDERS])
        names.setdefault(f"stock_{ours.__name__}", stock)
        names[ours.__name__] = ours
    replace_topup()


@contextmanager
def citing_in_reports() -> Iterator[None]:
    """The LaTeX tab of a report shows fMRIPrep's packaged bibliography, so that gets the paper."""
    import acres

    readable = acres.Loader.readable

    def with_paper(loader: Any, *parts: str) -> Any:
        found = readable(loader, *parts)
        if parts != ("data/boilerplate.bib",):
            return found
        return SimpleNamespace(read_text=lambda: found.read_text() + BIBTEX)

    with patch.object(acres.Loader, "readable", with_paper):
        yield


def build_boilerplate(config_file: str, workflow: Any) -> None:
    """fMRIPrep's own, from a bibliography that has the paper."""
    hook_into_fmriprep()
    loader = attribute_of("fmriprep.data", "load")
    text = loader.readable("boilerplate.bib").read_text() + BIBTEX
    bibliography = SimpleNamespace(read_text=lambda: text)
    with patch("fmriprep.data.load", SimpleNamespace(readable=lambda _: bibliography)):
        attribute_of(BUILDERS, "stock_build_boilerplate")(config_file, workflow)


def add_reportlet(estimator: Any, fields_by_run: Mapping[str, str]) -> None:
    """Have SuCor's workflow for an estimator, if one was built, report and cite itself."""
    workflow, execution = estimator._wf, attribute_of("fmriprep.config", "execution")
    if workflow is None or (sucor := workflow.get_node("sucor")) is None:
        return
    shims = {
        Path(run).name: shim_setting(execution.layout.get_metadata(run))
        for run, identifier in fields_by_run.items()
        if identifier == estimator.bids_id
    }
    label, folder = stripped(estimator.bids_id), str(execution.fmriprep_dir)
    reportlet = Reportlet(label=label, output_dir=folder, shims=shims)
    node = Node(reportlet, name="sucor_reportlet", run_without_submitting=True)
    node.config = sucor.config
    workflow.connect(sucor, "out_sidecar", node, "sidecar")
    for plain, key in CITATION_KEYS.items():
        workflow.__desc__ = workflow.__desc__.replace(plain, key)


def build_workflow(config_file: str, retval: MutableMapping[str, Any]) -> MutableMapping[str, Any]:
    """fMRIPrep's builder, hooked again because a spawned child inherits nothing.

    A graph that has TOPUP all the same is refused.
    """
    hook_into_fmriprep()
    search, found_fields = attribute_of(SUBJECTS, "map_fieldmap_estimation"), []

    def noted_search(*arguments: Any, **keywords: Any) -> Any:
        found_fields.append(search(*arguments, **keywords))
        return found_fields[-1]

    # The real one is a proxy, which would keep a copy of the graph and not the graph.
    built: dict[str, Any] = {}
    with patch(f"{SUBJECTS}.map_fieldmap_estimation", noted_search):
        attribute_of(BUILDERS, "stock_build_workflow")(config_file, built)
    for estimators, fields_by_run in found_fields:
        for estimator in estimators:
            add_reportlet(estimator, fields_by_run)
    retval.update(built)
    workflow = built.get("workflow")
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
