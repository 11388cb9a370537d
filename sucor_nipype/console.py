"""Messages to the terminal."""

from __future__ import annotations

import re
import sys
import time
from collections.abc import Iterable, Iterator
from typing import TypeVar

Item = TypeVar("Item")
PATIENCE_SECONDS, REFRESH_SECONDS = 1.0, 0.2


def say(text: object, error: bool = False, end: str = "\n") -> None:
    """Print a message. Control characters from users' files cannot reach the terminal."""
    stream = sys.stderr if error else sys.stdout
    shown = re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", "?", str(text))
    encoding = stream.encoding or "utf-8"
    print(
        shown.encode(encoding, "backslashreplace").decode(encoding),
        end=end,
        file=stream,
        flush=True,
    )


def with_progress(
    items: Iterable[Item], total: int, doing: str, unit: str = "volume"
) -> Iterator[Item]:
    """Count volumes on one line of a terminal, once the work has taken a while."""
    first = due = time.monotonic() + PATIENCE_SECONDS
    for number, item in enumerate(items, 1):
        yield item
        if sys.stderr.isatty() and time.monotonic() >= due:
            say(f"{doing}: {unit} {number} of {total}", error=True, end="\x1b[K\r")
            due = time.monotonic() + REFRESH_SECONDS
    if due != first:
        say("", error=True, end="\x1b[K")
