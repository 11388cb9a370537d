"""Bringing staged derivatives into the output folder, each file whole and the sidecars last."""

from __future__ import annotations

import filecmp
from collections.abc import Sequence
from pathlib import Path

from ..io.atomic import copy_file, remove_stale
from ..io.layout import WORK_FOLDER, figures_of, sidecar_beside
from .outputs import Outputs

STAGED = ".staged"


def seal(staged: Path) -> Path:
    """Rename what is staged, so that no search of the output folder takes it for a result."""
    for path in [path for path in staged.rglob("*") if path.is_file()]:
        path.rename(path.with_name(path.name + STAGED))
    return staged


def existing_files(outputs: Outputs, output_dir: Path) -> list[Path]:
    """Those of a field's or a scan's files, sidecars and figures that are in the folder."""
    paths = [output_dir / path for path in outputs.files.values()]
    paths += [*map(sidecar_beside, paths), *figures_of(output_dir / outputs.files["json"]).values()]
    return [path for path in dict.fromkeys(paths) if path.is_file()]


def sink(staged: Path, output_dir: Path, outputs: Sequence[Outputs]) -> None:
    """Make the output folder hold what is staged, and no earlier file of the same ``outputs``.

    A file that is the same already is left untouched, so that what depends on it stays cached.
    """
    sources = {
        output_dir / path.relative_to(staged).with_suffix(""): path
        for path in staged.rglob(f"*{STAGED}")
    }
    changed = {
        path
        for path, source in sources.items()
        if not (path.is_file() and filecmp.cmp(source, path, shallow=False))
    }
    stale = [p for each in outputs for p in existing_files(each, output_dir) if p not in sources]
    if not (changed or stale):
        return
    # A sidecar vouches for its images, so it is absent while they are being replaced.
    sidecars = [output_dir / each.files["json"] for each in outputs]
    remove_stale(*sidecars, *stale)
    temporary = staged.is_relative_to(output_dir / WORK_FOLDER)
    for path in [*sorted(changed.difference(sidecars)), *filter(sources.get, sidecars)]:
        copy_file(sources[path], path, link=temporary)
