"""The settings that results were made with. Results of other settings are never replaced
unasked."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

from .._version import __version__
from ..errors import SucorError
from ..io.layout import field_sidecars, run_sidecars
from ..io.sidecars import name_parts
from ..io.text import read_json
from ..options import Options
from .selection import Selection

SETTINGS_KEY = "SucorSettings"
# These stand in for sidecars, so one subject may need them and the next not.
BY_SUBJECT = ("pe_dir", "undistorted", "use_estimated_readout_time", "fallback_total_readout_time")


def settings_of(options: Options, selection: Selection) -> dict[str, Any]:
    return asdict(options) | {
        "output_spaces": [*options.output_spaces],
        "from_anatomy": selection.from_anatomy,
        "pe_dir": dict(sorted(selection.pe_dirs.items())),
        "undistorted": sorted(selection.undistorted),
        "version": __version__,
    }


def of_study(settings: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in settings.items() if name not in BY_SUBJECT}


def recorded(output_dir: Path, subjects: Iterable[str], selection: Selection) -> Iterator[Any]:
    """The settings of the study as a whole, and those of each result that a job could replace."""
    description = output_dir / "dataset_description.json"
    if description.exists() and any(output_dir.glob("sub-*/**/*_desc-preproc_*.json")):
        yield read_json(description).get(SETTINGS_KEY)
    sessions = [label.removeprefix("ses-") for label in selection.sessions]
    for subject in subjects:
        for sidecar in *field_sidecars(output_dir, [subject]), *run_sidecars(output_dir, subject):
            if not sessions or name_parts(sidecar.stem)[0].get("ses") in sessions:
                with suppress(SucorError):  # a damaged result is no loss
                    yield read_json(sidecar).get(SETTINGS_KEY)


def refuse_other_settings(
    output_dir: Path, subjects: Iterable[str], options: Options, selection: Selection
) -> None:
    wanted = settings_of(options, selection)
    for found in recorded(output_dir, subjects, selection):
        if not isinstance(found, dict) or found.get("version") != __version__:
            cause = "holds results of another release of SuCor"
        elif differing := [name for name in found if found[name] != wanted.get(name)]:
            changes = (f"{name.replace('_', '-')} was {found[name]}" for name in differing)
            cause = f"holds results that were made with other settings ({', '.join(changes)})"
        else:
            continue
        remedy = "Choose another folder, or give --overwrite to replace those of these subjects"
        raise SucorError(output_dir, cause, remedy)
