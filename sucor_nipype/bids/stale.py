"""Removing a subject's results that no longer follow from the raw data and the settings."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

from ..errors import SucorError
from ..io.atomic import remove_stale
from ..io.layout import FIELD_SIDECAR, IN_T1W, T1W_SIDECAR, field_sidecars, figures_of, run_sidecars
from ..io.record import MERGE_KEY, RECORD_KEY
from ..io.sidecars import name_parts
from ..io.text import read_json
from ..options import Options
from ..pipeline.write import files_for, with_sidecars
from .outputs import all_outputs, uri
from .plan import SubjectPlan
from .settings import SETTINGS_KEY

# Only these are ever removed, so whatever a user has put beside the results stays.
SHARED_ENDINGS = (
    *("desc-preproc_*ref.*", "dwiref.nii.gz", "desc-brain_mask.*", "desc-confounds_timeseries.*"),
    *("from-preproc_to-T1w_mode-image_xfm.*", "from-boldref_to-*_mode-image_xfm.txt"),
    *(
        f"desc-{kind}_fieldmap.nii.gz"
        for kind in ("coeff", "epi", "magnitude", "support", "misplaced")
    ),
)


@dataclass(frozen=True)
class Written:
    """What a job has written for a subject, from the output folder; and what the job covers."""

    subject: str
    files: Sequence[Path]
    sessions: Sequence[str | None]
    labels: Sequence[str]
    settings: Mapping[str, Any]

    @classmethod
    def of(cls, plan: SubjectPlan, options: Options) -> Written:
        files = [path for each in all_outputs(plan, options) for path in each.files.values()]
        return cls(plan.subject, files, sorted(plan.sessions, key=str), plan.labels, plan.settings)


def remove_stale_results(bids_dir: Path, output_dir: Path, current: Written) -> None:
    """What jobs with other sessions or filters have written stays, as long as its sources do."""
    written, folder = {output_dir / p for p in current.files}, output_dir / f"sub-{current.subject}"
    found = [*run_sidecars(output_dir, current.subject), *folder.glob("**/*_desc-merged_dwi.json")]
    found += [
        *field_sidecars(output_dir, [current.subject]),
        *folder.glob(f"**/anat/*{T1W_SIDECAR}"),
    ]
    sidecars = {}
    for path in found:
        with suppress(SucorError):
            sidecars[path] = read_json(path)
    others = {p: keys for p, keys in sidecars.items() if p not in written}
    ours = {p: keys for p, keys in others.items() if entity(p, "ses") in current.sessions}

    def images(paths: Iterable[Path]) -> set[str]:
        return {uri(path.with_suffix(".nii.gz").relative_to(output_dir)) for path in paths}

    stale = {p for p, keys in ours.items() if p.parent.name != "fmap" and is_gone(bids_dir, keys)}
    present, redone = images(sidecars.keys() - stale), images(written)
    stale |= {p for p, keys in ours.items() if is_outdated_merge(keys, present, redone, current)}
    kept = [keys for path, keys in sidecars.items() if path not in stale]
    labels = {*current.labels, *(keys.get(RECORD_KEY, {}).get("Fmapid") for keys in kept)}
    used = {
        name for keys in kept for name in (*keys.get("Sources", ()), keys.get("SpatialReference"))
    }
    sources = [
        p for p in ours if p.name.endswith(FIELD_SIDECAR) and entity(p, "fmapid") not in labels
    ]
    sources += (p for p in others if p.name.endswith(T1W_SIDECAR))
    stale |= {path for path in sources if used.isdisjoint(images([path]))}

    rest = [*sidecars.keys() - stale]
    remove_stale(*stale, *(f for path in stale for f in files_of(path, rest) if f not in written))
    # A run that now has another field, or none, must not keep its transform to the earlier one.
    for path in written.intersection(sidecars):
        remove_stale(*set(path.parent.glob(f"{base_of(path)}_from-boldref_to-*")) - written)


def entity(path: Path, name: str) -> str | None:
    return name_parts(path.stem)[0].get(name)


def is_outdated_merge(
    sidecar: Mapping[str, Any], present: set[str], redone: set[str], current: Written
) -> bool:
    """Whether it is a merged series whose runs are gone, or were all or otherwise made again."""
    runs = set(sidecar.get(MERGE_KEY, sidecar).get("Sources", ()))
    if RECORD_KEY in sidecar or not (runs and all(name.startswith("bids::") for name in runs)):
        return False
    is_alike = sidecar.get(SETTINGS_KEY) == current.settings
    return bool(runs - present or runs <= redone or (runs & redone and not is_alike))


def is_gone(bids_dir: Path, sidecar: Mapping[str, Any]) -> bool:
    """Whether its raw scan has been removed. A folder that was not copied here at all is not."""
    source = str([*sidecar.get("Sources", ()), ""][0])
    raw = bids_dir / source.removeprefix("bids:raw:").removesuffix(".gz")
    is_there = os.path.lexists(raw) or os.path.lexists(f"{raw}.gz")
    return source.startswith("bids:raw:") and raw.parent.is_dir() and not is_there


def base_of(sidecar: Path) -> str:
    return sidecar.name.partition("_desc-")[0].replace(IN_T1W, "")


def files_of(sidecar: Path, kept: Sequence[Path]) -> Iterator[Path]:
    """A result's files; and those that it shares by name, unless a kept result has that name
    too."""
    for name in sidecar.stem, sidecar.stem.replace(IN_T1W, ""):  # its tables have no space
        yield from with_sidecars(files_for(sidecar.with_name(f"{name}.nii.gz")))
    yield from sidecar.parent.glob(f"{sidecar.stem.removesuffix('_dwi')}_mask.*")
    yield from figures_of(sidecar).values()
    if not any(
        base_of(other) == base_of(sidecar) and other.parent == sidecar.parent for other in kept
    ):
        for space, ending in product(("", IN_T1W), SHARED_ENDINGS):
            yield from sidecar.parent.glob(f"{base_of(sidecar)}{space}_{ending}")
