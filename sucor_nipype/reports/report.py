"""A subject's page, made from figures and sidecars. It needs no network."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from ..io.atomic import write_text
from .estimators import estimator_of
from .methods import correction_text, estimation_text, references_in
from .stored import StoredField, StoredScan
from .templating import render


def write_report(
    page: Path,
    title: str,
    fields: Sequence[StoredField],
    scans: Sequence[StoredScan] = (),
    problems: Sequence[str] = (),
    notes: Sequence[str] = (),
) -> Path:
    records = [field.record for field in fields]
    methods = [estimation_text(r.method, r.sucor_version, r.transported) for r in records]
    steps = {step for scan in scans for step in scan.record.steps}
    paragraphs = [*filter(None, dict.fromkeys([*methods, correction_text(steps)]))]
    html = render(
        "page.html",
        title=title,
        folder=page.parent,
        fields=fields,
        scans=scans,
        problems=problems,
        notes=notes,
        estimator_of=estimator_of,
        paragraphs=paragraphs,
        references=references_in(paragraphs),
    )
    return write_text(page, html.encode("ascii", "xmlcharrefreplace").decode())
