"""Which of a subject's files the user asked for: sessions, and a filter file as in fMRIPrep."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

from ..errors import SucorError
from ..io.text import as_number, plain, read_json
from .index import BidsFile

QUERIES = ("fmap", "bold", "dwi", "sbref", "asl", "m0scan", "t1w")
OTHER_APPS_QUERIES = ("t2w", "flair", "roi", "pet")


@cache
def known_entities() -> dict[str, Any]:
    from bids.layout.models import Config

    return dict(Config.load("bids").entities)


def read_filters(path: Path) -> dict[str, dict[str, Any]]:
    filters = {}
    for query, conditions in read_json(path).items():
        if query.lower() not in QUERIES + OTHER_APPS_QUERIES or not isinstance(conditions, dict):
            remedy = (
                f'Write it like {{"bold": {{"task": "rest"}}}}, with any of {", ".join(QUERIES)}'
            )
            raise SucorError(path, f"{query!r} is not a filter", remedy)
        if unknown := sorted(conditions.keys() - known_entities().keys()):
            raise SucorError(
                path,
                f"{unknown[0]!r} is not an entity",
                "Use pybids' names, such as session or acquisition",
            )
        filters[query.lower()] = conditions
    return filters


@dataclass(frozen=True)
class Selection:
    """``pe_dirs`` maps a part of a file's name to the direction that overrides its sidecar's."""

    sessions: Sequence[str] = ()
    filters: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    pe_dirs: Mapping[str, str] = field(default_factory=dict)

    def in_sessions(self, file: BidsFile) -> bool:
        return not self.sessions or file.session in [
            label.removeprefix("ses-") for label in self.sessions
        ]

    def passes_filters(self, file: BidsFile) -> bool:
        conditions = self.filters.get("fmap" if file.datatype == "fmap" else file.suffix.lower())
        if not conditions:
            return True
        from bids.layout import parse_file_entities

        entities = parse_file_entities(
            f"/{file.relative}", entities=list(known_entities().values())
        )
        return all(matches(name, entities.get(name), wanted) for name, wanted in conditions.items())

    def includes(self, file: BidsFile) -> bool:
        return self.in_sessions(file) and self.passes_filters(file)


def matches(name: str, value: object, wanted: object) -> bool:
    """null asks for no such entity, "*" for any, and a list for one of its items."""
    if isinstance(wanted, list):
        return any(matches(name, value, item) for item in wanted)
    if wanted is None or value is None:
        return wanted is value
    found, asked = (plain(str(item)).strip().lstrip(".") for item in (value, wanted))
    is_index = name in ("run", "echo") or not isinstance(wanted, str)
    return asked in ("*", found) or (is_index and as_number(found) == as_number(asked) is not None)
