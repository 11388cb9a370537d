"""Removing a subject's results that no longer follow from the raw data and the settings."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..errors import SucorError
from ..io.atomic import remove_stale
from ..io.layout import FIELD_SIDECAR, field_sidecars, figures_of, run_sidecars
from ..io.record import RECORD_KEY
from ..io.sidecars import name_parts
from ..io.text import read_json
from ..options import Options
from ..pipeline.write import files_for, with_sidecars
from .outputs import all_outputs, uri
from .plan import SubjectPlan
from .settings import SETTINGS_KEY

# Only these are ever removed, so whatever a user has put beside the results stays.
SHARED_ENDINGS = (
    *("desc-preproc_*ref.*", "desc-brain_mask.*", "desc-confounds_timeseries.*"),
    *("from-preproc_to-T1w_mode-image_xfm.*", "from-boldref_to-*_mode-image_xfm.txt"),
    *(
        f"desc-{kind}_fieldmap.nii.gz"
        for kind in ("coeff", "epi", "magnitude", "support", "misplaced")
    ),
)


@dataclass(frozen=True)
class Current:
    """What a job has written for a subject, from the output folder; and what the job covers."""

    subject: str
    files: Sequence[Path]
    sessions: Sequence[str | None]
    labels: Sequence[str]
    settings: Mapping[str, Any]

    @classmethod
    def of(cls, plan: SubjectPlan, options: Options) -> Current:
        files = [path for each in all_outputs(plan, options) for path in each.files.values()]
        return cls(plan.subject, files, sorted(plan.sessions, key=str), plan.labels, plan.settings)


def remove_stale_results(bids_dir: Path, output_dir: Path, current: Current) -> None:
    """What jobs with other sessions or filters have written stays, as long as its sources do."""
    written = {output_dir / path for path in current.files}
    sidecars = {}
    for path in (
        *run_sidecars(output_dir, current.subject),
        *field_sidecars(output_dir, [current.subject]),
    ):
        with suppress(SucorError):
            sidecars[path] = read_json(path)
    others = [
        path
        for path in sidecars
        if path not in written and name_parts(path.stem)[0].get("ses") in current.sessions
    ]
    fields = [path for path in others if path.name.endswith(FIELD_SIDECAR)]
    merged = [path for path in others if "MergeGains" in sidecars[path]]
    merged += (
        p
        for p in output_dir.glob(f"sub-{current.subject}/**/*_desc-merged_dwi.json")
        if p not in written
    )
    stale = [p for p in others if p not in (*fields, *merged) and is_gone(bids_dir, sidecars[p])]

    def images(paths: Sequence[Path]) -> set[str]:
        return {uri(path.with_suffix(".nii.gz").relative_to(output_dir)) for path in paths}

    present, redone = images([p for p in sidecars if p not in stale]), images([*written])
    for path in merged:
        content = read_json(path)
        sources, is_alike = (
            set(content.get("Sources", ())),
            content.get(SETTINGS_KEY) == current.settings,
        )
        if sources - present or sources <= redone or (sources & redone and not is_alike):
            stale.append(path)
    kept = [path for path in sidecars if path not in stale]
    needed = {sidecars[path].get(RECORD_KEY, {}).get("Fmapid") for path in kept}
    sources = {source for path in kept for source in sidecars[path].get("Sources", ())}
    for path in fields:
        label = name_parts(path.stem)[0]["fmapid"]
        if label not in (*needed, *current.labels) and sources.isdisjoint(images([path])):
            stale.append(path)
    kept = [path for path in kept if path not in stale]
    remove_stale(
        *stale, *(file for path in stale for file in files_of(path, kept) if file not in written)
    )
    # A run that now has another field, or none, must not keep its transform to the earlier one.
    for path in written.intersection(sidecars):
        remove_stale(*set(path.parent.glob(f"{base_of(path)}_from-boldref_to-*")) - written)


def is_gone(bids_dir: Path, sidecar: Mapping[str, Any]) -> bool:
    """Whether its raw scan has been removed. A folder that was not copied here at all is not."""
    source = str([*sidecar.get("Sources", ()), ""][0])
    raw = bids_dir / source.removeprefix("bids:raw:").removesuffix(".gz")
    is_there = os.path.lexists(raw) or os.path.lexists(f"{raw}.gz")
    return source.startswith("bids:raw:") and raw.parent.is_dir() and not is_there


def base_of(sidecar: Path) -> str:
    return sidecar.name.partition("_desc-")[0]


def files_of(sidecar: Path, kept: Sequence[Path]) -> Iterator[Path]:
    """A result's files; and those that it shares by name, unless a kept result has that name
    too."""
    yield from with_sidecars(files_for(sidecar.with_suffix(".nii.gz")))
    yield from figures_of(sidecar).values()
    if not any(
        base_of(other) == base_of(sidecar) and other.parent == sidecar.parent for other in kept
    ):
        for ending in SHARED_ENDINGS:
            yield from sidecar.parent.glob(f"{base_of(sidecar)}_{ending}")
