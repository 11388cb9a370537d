"""The output folder as a BIDS derivatives dataset."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from .._version import __version__
from ..errors import SucorError
from ..io.atomic import write_json, write_text
from ..io.text import read_json
from .settings import SETTINGS_KEY, of_study

GENERATOR = "SuCor"
# BIDS does not yet define fmapid, references, transforms, time series, tables with a desc, or masks
# in perf.
IGNORED = (
    "*_fmapid-*",
    "*_xfm.txt",
    "*_xfm.json",
    "*_boldref.*",
    "*_dwiref.*",
    "*_aslref.*",
    "*_timeseries.*",
    "*.bval",
    "*.bvec",
    "*_aslcontext.tsv",
    "**/perf/*_mask.*",
    "*.html",
    "figures",
    "group_sucor*",
    "logs",
)


def check_destination(bids_dir: Path, folder: Path) -> None:
    """Refuse a folder in which outputs would mix with raw data or with another tool's."""
    root, target = bids_dir.resolve(), folder.resolve()
    remedy = f"Choose a folder of its own, such as {bids_dir / 'derivatives' / 'sucor'}"
    if target == root or (
        target.is_relative_to(root) and target.relative_to(root).parts[0].startswith("sub-")
    ):
        raise SucorError(folder, "is part of the raw dataset", remedy)
    if (description := folder / "dataset_description.json").exists():
        generators = read_json(description).get("GeneratedBy")
        if not (
            isinstance(generators, list)
            and any(isinstance(g, dict) and g.get("Name") == GENERATOR for g in generators)
        ):
            raise SucorError(folder, "holds a dataset that SuCor did not write", remedy)


def describe_dataset(bids_dir: Path, output_dir: Path, settings: Mapping[str, Any]) -> None:
    description = {
        "Name": "Susceptibility distortion correction by SuCor",
        "BIDSVersion": "1.10.0",
        "DatasetType": "derivative",
        "GeneratedBy": [{"Name": GENERATOR, "Version": __version__}],
        "DatasetLinks": {"raw": bids_dir.as_uri()},
        "SourceDatasets": [{"URL": bids_dir.as_uri()}],
        "HowToAcknowledge": "Use the methods text at the end of each subject's page.",
        SETTINGS_KEY: of_study(settings),
    }
    write_json(output_dir / "dataset_description.json", description)
    ignore = output_dir / ".bidsignore"
    present = ignore.read_text(encoding="utf-8").splitlines() if ignore.exists() else []
    write_text(ignore, "".join(f"{line}\n" for line in dict.fromkeys([*present, *IGNORED])))
