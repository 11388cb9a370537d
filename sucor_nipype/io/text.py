"""Reading JSON and tables of numbers, however an editor or a spreadsheet saved them."""

from __future__ import annotations

import codecs
import json
import re
import unicodedata
from collections.abc import Iterator
from math import isfinite
from pathlib import Path
from typing import Any

import numpy as np

from ..core.space.types import Array
from ..errors import SucorError

MAX_BYTES = 16 * 2**20
MAX_NESTING = 64

# In all but the first, the second byte of a letter may be that of a backslash.
CODE_PAGES = ("cp1252", "cp932", "gb18030", "cp950")
NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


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
    return next(readings(path))[1]


def readings(path: Path) -> Iterator[tuple[str, str]]:
    """The file's encoding and text or, if it is not Unicode, those that it may have."""
    if (size := require_file(path)) > MAX_BYTES:
        cause = (
            f"has {size / 2**20:.0f} MiB, and the limit for a text file is {MAX_BYTES // 2**20} MiB"
        )
        raise SucorError(
            path, cause, "Check that it is the right file, or remove what is not needed"
        )
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise SucorError(
            path, f"cannot be read ({error.strerror})", "Check its permissions"
        ) from error
    encoding = next((name for mark, name in MARKS if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        texts = {encoding: raw.decode(encoding)}
    except UnicodeDecodeError:
        # Whichever code page it is, the keys and numbers that matter are ASCII.
        texts = {page: raw.decode(page, errors="replace") for page in CODE_PAGES}
    for encoding, text in texts.items():
        yield encoding, text.lstrip("\ufeff").rstrip("\x1a\0")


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
    errors = []
    for _, text in readings(path):
        try:
            content = json.loads(
                text,
                object_pairs_hook=without_conflicts,
                parse_constant=lambda _: None,
                parse_float=as_number,
                strict=False,
            )
            break
        except RecursionError:
            raise too_deep from None
        except SucorError:
            raise
        except ValueError as error:
            errors.append(error)
    else:
        if errors[1:]:
            cause = f"its encoding is not UTF-8, and it is not valid JSON in others ({errors[0]})"
            raise SucorError(path, cause, "Save it as UTF-8, and mend it at that place")
        raise SucorError(path, f"is not valid JSON ({errors[0]})", "Mend it at that place")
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
        if rows and len(values) != len(rows[0]):
            cause = f"{where} has {len(values)} numbers, and the lines above have {len(rows[0])}"
            raise SucorError(path, cause, "Give every line the same count")
        rows.append(values)
    if not rows:
        raise SucorError(path, "holds no numbers", "Copy or convert it again")
    return np.array(rows, float)
