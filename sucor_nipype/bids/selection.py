"""Which of a subject's files the user asked for: sessions, and a filter file as in fMRIPrep."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

from ..errors import SucorError
from ..io.text import as_number, plain, read_json
from .index import BidsFile

QUERIES = ("fmap", "bold", "cbv", "dwi", "sbref", "asl", "m0scan", "t1w", "t2w", "unit1")
OTHER_APPS_QUERIES = ("flair", "roi", "pet")
# Arguments of pybids' search that are not entities. Only the first changes what is found here.
SEARCH_OPTIONS = ("regex_search", "scope", "invalid_filters")
QUERY = re.compile(r"<?Query\.(NONE|REQUIRED|ANY|OPTIONAL)(: \d>)?")


@cache
def known_entities() -> dict[str, Any]:
    from bids.layout.models import Config

    return dict(Config.load("bids").entities)


def read_filters(path: Path) -> dict[str, dict[str, Any]]:
    return checked_filters(read_json(path), path)


def checked_filters(content: Mapping[str, Any], path: Path | str) -> dict[str, dict[str, Any]]:
    filters = {}
    for query, conditions in content.items():
        if query.lower() not in QUERIES + OTHER_APPS_QUERIES or not isinstance(conditions, dict):
            remedy = (
                f'Write it like {{"bold": {{"task": "rest"}}}}, with any of {", ".join(QUERIES)}'
            )
            raise SucorError(path, f"{query!r} is not a filter", remedy)
        # As in pybids, a key of the sidecars may stand beside the entities.
        names = {name for name in conditions if not name[:1].isupper()} - set(SEARCH_OPTIONS)
        if unknown := sorted(names - known_entities().keys()):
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
    undistorted: Sequence[str] = ()
    from_anatomy: bool = True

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
        found, regex = {**file.metadata, **entities}, bool(conditions.get("regex_search"))
        return all(
            matches(name, found.get(name), wanted, regex)
            for name, wanted in conditions.items()
            if name not in SEARCH_OPTIONS
        )

    def includes(self, file: BidsFile) -> bool:
        return self.in_sessions(file) and self.passes_filters(file)


def matches(name: str, value: object, wanted: object, regex: bool) -> bool:
    """null asks for no such entity, "*" for any, and a list for one of its items."""
    if isinstance(wanted, list):
        return any(matches(name, value, item, regex) for item in wanted)
    if query := QUERY.fullmatch(str(wanted)):
        return query[1] == "OPTIONAL" or (value is None) == (query[1] == "NONE")
    if wanted is None or value is None:
        return wanted is value
    if regex and isinstance(wanted, str) and wanted != "*":
        try:
            return bool(re.search(wanted, str(value), re.IGNORECASE))
        except re.error as error:
            cause = f"{wanted!r} is not a regular expression ({error})"
            raise SucorError("the filter file", cause, "Mend it, or drop regex_search") from None
    found, asked = (plain(str(item)).strip().lstrip(".") for item in (value, wanted))
    is_index = name in ("run", "echo") or not isinstance(wanted, str)
    return asked in ("*", found) or (is_index and as_number(found) == as_number(asked) is not None)
