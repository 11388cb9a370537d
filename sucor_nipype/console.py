"""Messages and progress, for the commands."""

from __future__ import annotations

import logging
import os
import re
import sys
from collections.abc import Iterable, Iterator
from contextlib import suppress
from time import monotonic
from typing import TypeVar

Item = TypeVar("Item")
PATIENCE_SECONDS, LOG_SECONDS = 1.0, 5.0


class Console(logging.StreamHandler):  # type: ignore[type-arg]
    """Writes warnings to the standard error of the moment, and the rest to its output."""

    def emit(self, record: logging.LogRecord) -> None:
        self.stream = sys.stderr if record.levelno >= logging.WARNING else sys.stdout
        super().emit(record)

    def format(self, record: logging.LogRecord) -> str:
        """Control characters from users' files must not reach the terminal."""
        shown = re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", "?", record.getMessage())
        encoding = self.stream.encoding or "utf-8"
        return shown.encode(encoding, "backslashreplace").decode(encoding)

    def handleError(self, record: logging.LogRecord) -> None:
        """The reader has gone, as `head` does. The work goes on, and the rest is discarded."""
        with suppress(OSError), open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), self.stream.fileno())


LOG = logging.getLogger("sucor")
LOG.addHandler(Console())
LOG.setLevel(logging.INFO)
LOG.propagate = False


def say(text: object, error: bool = False) -> None:
    LOG.log(logging.WARNING if error else logging.INFO, "%s", text)


def with_progress(
    items: Iterable[Item], total: int, doing: str, unit: str = "volume"
) -> Iterator[Item]:
    """Once the work has taken a while, show a bar on a terminal, or else a line now and then."""
    if not sys.stderr.isatty():
        return with_log_lines(items, total, doing, unit)
    from tqdm import tqdm

    title = re.sub(r"[\x00-\x1f\x7f-\x9f]", "?", doing)
    return iter(tqdm(items, title, total, leave=False, unit=unit, delay=PATIENCE_SECONDS))


def with_log_lines(items: Iterable[Item], total: int, doing: str, unit: str) -> Iterator[Item]:
    last = monotonic()
    for count, item in enumerate(items, 1):
        if monotonic() - last > LOG_SECONDS:
            say(f"{doing}: {unit} {count} of {total}", error=True)
            last = monotonic()
        yield item
