"""An MkDocs hook that lists an interface's inputs and outputs, from its traits."""

from __future__ import annotations

import re
from typing import Any

from sucor_nipype import interfaces


def table(title: str, spec: Any) -> str:
    rows = []
    for name, trait in spec().items():
        default = f"`{trait.default!r}`" if trait.usedefault else ""
        rows.append(
            (not trait.mandatory, name, trait.desc, "required" if trait.mandatory else default)
        )
    lines = (f"| `{name}` | {words} | {default} |" for _, name, words, default in sorted(rows))
    return "\n".join([f"| {title} | | {'Default' * (title == 'Input')} |", "|---|---|---|", *lines])


def on_page_markdown(markdown: str, **_: Any) -> str:
    def tables(match: re.Match[str]) -> str:
        interface = getattr(interfaces, match[1])
        return f"{table('Input', interface.input_spec)}\n\n{table('Output', interface.output_spec)}"

    return re.sub(r"<!-- traits of (\w+) -->", tables, markdown)
