"""Writing files so that they appear whole or not at all."""

from __future__ import annotations

import glob
import json
import os
import shutil
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from itertools import chain
from pathlib import Path
from typing import Any
from uuid import uuid4

from ..errors import SucorError

PARTIAL = ".sucor-partial"


def require_replaceable(path: Path) -> None:
    if os.path.exists(path) and not os.path.isfile(path):
        cause = "cannot be written, since it exists and is not a regular file"
        raise SucorError(path, cause, "Choose another output name")


@contextmanager
def unwritable_as_error(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        cause = f"cannot be written ({error.strerror or error})"
        raise SucorError(
            path, cause, "Check the free space and the permissions, then run again"
        ) from error


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a hidden name beside ``path``, which takes its place if the block succeeds."""
    require_replaceable(path)
    partial = path.with_name(f".{path.name}.{uuid4().hex[:8]}{PARTIAL}")
    try:
        with unwritable_as_error(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            yield partial
            # Another job that wrote the same file may have cleared this copy away, just below.
            try:
                os.replace(partial, path)
            except FileNotFoundError:
                if not path.exists():
                    raise
            for leftover in path.parent.glob(f".{glob.escape(path.name)}.*{PARTIAL}"):
                leftover.unlink(missing_ok=True)
    finally:
        if os.path.lexists(partial):
            partial.unlink(missing_ok=True)


def write_lines(path: Path, lines: Iterable[str]) -> Path:
    with (
        atomic(path) as partial,
        partial.open("w", encoding="utf-8", errors="backslashreplace") as file,
    ):
        file.writelines(lines)
    return path


def write_text(path: Path, text: str) -> Path:
    return write_lines(path, [text])


def write_json(path: Path, content: Any) -> Path:
    return write_text(
        path, json.dumps(content, indent=2, ensure_ascii=False, allow_nan=False) + "\n"
    )


def write_columns(path: Path, columns: Mapping[str, Iterable[str]]) -> Path:
    """A TSV file, a row at a time: a long run's confounds can have a column for each volume."""
    rows = chain([columns], zip(*columns.values(), strict=True))
    return write_lines(path, ("\t".join(row) + "\n" for row in rows))


def copy_file(source: Path, path: Path, link: bool = False) -> Path:
    """A hard ``link``, where one can be made, is for a source that will soon be removed."""
    with atomic(path) as partial:
        if link:
            with suppress(OSError):
                os.link(source, partial)
        if not partial.exists():
            shutil.copyfile(source, partial)
    return path


def refuse_to_overwrite(inputs: Iterable[Path], outputs: Iterable[Path]) -> None:
    taken = {path.resolve() for path in inputs}
    for path in outputs:
        require_replaceable(path)
        if path.resolve() in taken:
            raise SucorError(
                path, "is an input, and would be overwritten", "Choose another output name"
            )


def remove_stale(*paths: Path) -> None:
    """Remove earlier outputs that would no longer describe the new ones."""
    for path in filter(os.path.isfile, paths):
        path.unlink(missing_ok=True)
