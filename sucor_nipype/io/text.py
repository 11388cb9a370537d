"""Reading JSON and tables of numbers, however an editor or a spreadsheet saved them."""

from __future__ import annotations

import json
import re
import unicodedata
from math import isfinite
from pathlib import Path
from typing import Any

import numpy as np
from charset_normalizer import from_bytes

from ..core.space.types import Array
from ..errors import SucorError

MAX_BYTES = 16 * 2**20
MAX_NESTING = 64

# What editors and scanners' consoles save: Unicode, and Windows' Western and East Asian code pages.
ENCODINGS = [
    *("ascii", "utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32"),
    *("cp1252", "cp932", "gb18030", "cp950"),
]
NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)


def require_file(path: Path) -> int:
    """The size of a file that is there and has content."""
    if path.is_symlink() and not path.exists():
        raise SucorError(
            path, "is a link without content", "Fetch it, for example with `datalad get`"
        )
    if not path.is_file():
        raise SucorError(
            path, "is not a file" if path.exists() else "does not exist", "Check the path"
        )
    if not (size := path.stat().st_size):
        raise SucorError(path, "is empty", "Copy or convert it again")
    return size


def read_text(path: Path) -> str:
    if (size := require_file(path)) > MAX_BYTES:
        cause = (
            f"has {size / 2**20:.0f} MiB, and the limit for a text file is {MAX_BYTES // 2**20} MiB"
        )
        raise SucorError(
            path, cause, "Check that it is the right file, or remove what is not needed"
        )
    try:
        text = from_bytes(path.read_bytes(), cp_isolation=ENCODINGS, threshold=1).best()
    except OSError as error:
        raise SucorError(
            path, f"cannot be read ({error.strerror})", "Check its permissions"
        ) from error
    if text is None:
        raise SucorError(path, "is not text in a known encoding", "Save it as UTF-8")
    return str(text).rstrip("\x1a\0")


def read_json(path: Path) -> dict[str, Any]:
    """A JSON object. NaN and infinities, which JSON lacks but Python writes, become null."""

    def without_conflicts(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        content: dict[str, Any] = {}
        for key, value in pairs:
            if content.setdefault(key.strip(), value) != value:
                raise SucorError(path, f"gives {key!r} twice, with different values", "Keep one")
        return content

    too_deep = SucorError(
        path, f"is nested more than {MAX_NESTING} deep", "Flatten or remove that part"
    )
    text = read_text(path)
    try:
        content = json.loads(
            text,
            object_pairs_hook=without_conflicts,
            parse_constant=lambda _: None,
            parse_float=as_number,
            strict=False,
        )
    except RecursionError:
        raise too_deep from None
    except SucorError:
        raise
    except ValueError as error:
        raise SucorError(path, f"is not valid JSON ({error})", "Mend it at that place") from error
    if not isinstance(content, dict):
        raise SucorError(path, "does not hold a JSON object", 'Write it as {"Key": value}')
    layer: list[Any] = [content]
    for _ in range(MAX_NESTING):
        children = (item.values() if isinstance(item, dict) else item for item in layer)
        layer = [child for group in children for child in group if isinstance(child, dict | list)]
    if layer:
        raise too_deep
    return content


def as_number(value: object) -> float | None:
    """A finite number, from a number or from one written as text; otherwise None."""
    if isinstance(value, bool) or not isinstance(value, str | int | float | np.number):
        return None
    text = plain(str(value)).strip()
    return float(text) if NUMBER.fullmatch(text) and isfinite(float(text)) else None


def plain(text: str) -> str:
    """Less the typographic spaces, dashes and wide digits that word processors put in."""
    text = unicodedata.normalize("NFKC", text)
    return re.sub("[\u200b\ufeff]", "", re.sub("[\u2010-\u2015\u2212]", "-", text))


def read_cells(path: Path) -> list[list[str]]:
    """A table's cells in lower case. The first row has the names of its columns."""
    lines = [line for line in plain(read_text(path)).lower().splitlines() if line.strip(" \t,;")]
    lines = [line for line in lines if not line.startswith(("sep=", "# "))] or [""]
    # Only the heading's separator parts cells, so a decimal comma cannot shift the columns.
    separator = next((mark for mark in "\t;," if mark in lines[0]), None)
    return [[cell.strip(" \"'") for cell in line.split(separator)] for line in lines]


def read_table(path: Path, allow_nan: bool = False) -> Array:
    """A 2D table of numbers, parted by spaces, tabs, commas or semicolons."""
    return np.array(read_rows(path, allow_nan), float)


def read_rows(path: Path, allow_nan: bool = False, ragged: bool = False) -> list[list[Any]]:
    rows: list[list[float | None]] = []
    for number, line in enumerate(read_text(path).splitlines(), 1):
        line = re.sub(
            "[\"'\u2018\u2019\u201c\u201d]", "", re.sub(r"^\s*#.*|\s#\s.*", "", plain(line))
        ).strip(" \t,;")
        if not line or line.lower().startswith("sep="):
            continue
        where = f"line {number}"
        if re.search(r"\d,\d", line) and re.search(r"[^,\s][\s;]+[^,\s]", line):
            cause = f"{where} has commas inside numbers, which may mark decimals or thousands"
            raise SucorError(path, cause, "Write decimals with a point, and no thousands separator")
        cells = re.split(r"\s*[,;]\s*|\s+", line)
        values = [
            np.nan if allow_nan and cell.lower() == "nan" else as_number(cell) for cell in cells
        ]
        if None in values:
            cause = f"{where} has {cells[values.index(None)][:40]!r} where a number should be"
            raise SucorError(path, cause, "Leave only numbers in the file")
        if rows and not ragged and len(values) != len(rows[0]):
            cause = f"{where} has {len(values)} numbers, and the lines above have {len(rows[0])}"
            raise SucorError(path, cause, "Give every line the same count")
        rows.append(values)
    if not rows:
        raise SucorError(path, "holds no numbers", "Copy or convert it again")
    return rows
