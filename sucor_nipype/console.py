"""Messages to the terminal."""

from __future__ import annotations

import re
import sys


def say(text: object, error: bool = False) -> None:
    """Print a message. Control characters from users' files cannot reach the terminal."""
    stream = sys.stderr if error else sys.stdout
    shown = re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", "?", str(text))
    encoding = stream.encoding or "utf-8"
    print(shown.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)
