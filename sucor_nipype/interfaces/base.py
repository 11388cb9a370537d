"""What the interfaces share: inputs made from the options, threads, and a note of any failure."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import fields
from hashlib import md5
from pathlib import Path
from typing import Any

from nipype import logging
from nipype.interfaces.base import BaseInterfaceInputSpec, SimpleInterface, isdefined, traits
from nipype.utils.filemanip import ensure_list, hash_infile, hash_timestamp

from ..core.parallel import threads
from ..errors import SucorError, explain
from ..io.atomic import write_json
from ..io.content import files_beside
from ..io.phase import files_of_map
from ..options import Options
from ..pipeline.runs import files_of_run
from ..telemetry import without_telemetry

LOG = logging.getLogger("nipype.interface")
READ_WITH_SIDECARS = ("in_file", "in_files", "fieldmap", "before", "after")
PROBLEM_FILE = "sucor_problem.json"
DIRECTIONS = ("i", "i-", "j", "j-", "k", "k-")


class ScanInputSpec(BaseInterfaceInputSpec):  # type: ignore[misc]
    """Inputs whose hash also holds the sidecars and tables that are read beside their images."""

    def get_hashval(self, hash_method: str | None = None) -> tuple[list[Any], str]:
        inputs, digest = super().get_hashval(hash_method)
        beside = [
            (path.name, hash_infile(path))
            for name in READ_WITH_SIDECARS
            for scan in ensure_list(given(getattr(self, name, None)) or [])
            for path in files_beside(Path(scan))
        ]
        for name in "in_files", "fieldmap":
            images = ensure_list(given(getattr(self, name, None)) or [])
            for path in (path for image in images for path in files_of_map(Path(image))):
                beside += [(path.name, hash_timestamp(path))]
                beside += [(each.name, hash_infile(each)) for each in files_beside(path)]
        if "series_transform" in self.trait_names():
            # A scan is corrected with its first echo and its sbref or M0.
            scans = ensure_list(given(self.in_file) or [])
            siblings = [path for scan in scans for path in files_of_run(Path(scan))]
            beside += [(path.name, hash_timestamp(path)) for path in siblings]
            beside += [(p.name, hash_infile(p)) for path in siblings for p in files_beside(path)]
        if not beside:
            return inputs, digest
        return [*inputs, ("beside", beside)], md5(
            f"{digest}{beside}".encode(), usedforsecurity=False
        ).hexdigest()


def spec_with(names: tuple[str, ...]) -> Any:
    """A base for input specs that has ``num_threads`` and the named options."""
    kinds = {bool: traits.Bool, int: traits.Int, float: traits.Float}
    inputs = {"num_threads": traits.Int(1, usedefault=True, nohash=True, desc="threads to use")}
    for option in fields(Options):
        about = {"usedefault": True, "desc": option.metadata["help"]}
        if option.name not in names:
            continue
        if choices := option.metadata["choices"]:
            inputs[option.name] = traits.Enum(option.default, choices, **about)
        elif option.default is None:
            inputs[option.name] = traits.Either(None, kinds[option.metadata["kind"]], **about)
        else:
            inputs[option.name] = kinds[option.metadata["kind"]](option.default, **about)
    return type("OptionsInputSpec", (ScanInputSpec,), inputs)


def given(value: Any) -> Any:
    """An input's value, or None if it was not set."""
    return value if isdefined(value) else None


def log_warnings(messages: Iterable[object]) -> None:
    for message in messages:
        LOG.warning("%s", message)


def as_text(value: Any) -> Any:
    if isinstance(value, list):
        return [as_text(item) for item in value]
    return str(value) if isinstance(value, Path) else value


class SucorInterface(SimpleInterface):  # type: ignore[misc]
    """Runs `work` in the node's folder."""

    # The BIDS-App sets this, to find the reason for a failure whichever plugin ran the node.
    notes_problems = False
    # What it tells the user as the node starts.
    activity = ""

    @without_telemetry()
    def __init__(self, *arguments: Any, **inputs: Any) -> None:
        super().__init__(*arguments, **inputs)

    def work(self, folder: Path) -> dict[str, Any]:
        """Do the job, and return the output paths."""
        raise NotImplementedError

    def _run_interface(self, runtime: Any) -> Any:
        folder = Path.cwd()  # Nipype has gone there, and its own name for it may be relative
        try:
            with threads(given(getattr(self.inputs, "nthreads", None)) or self.inputs.num_threads):
                self._results.update(
                    {name: as_text(paths) for name, paths in self.work(folder).items()}
                )
        except Exception as error:
            if (problem := explain(error)) and self.notes_problems:
                with suppress(SucorError):
                    write_json(folder / PROBLEM_FILE, problem.args)
            raise
        return runtime
