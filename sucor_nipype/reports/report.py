"""A subject's page, made from figures and sidecars. It needs no network."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from ..io.atomic import write_text
from ..io.record import Record
from .methods import correction_text, estimation_text, references_in
from .templating import render

FIGURES = {
    "before": ("The two polarities, before", "Structures jump along the phase-encoding axis."),
    "after": ("The two polarities, after", "If the correction worked, almost nothing moves."),
    "difference": (
        "Their difference, before and after",
        "Bright rims are misplaced edges. They should be gone after correction.",
    ),
    "unfitted": ("The scan and the anatomical image, before", "Edges jump along the PE axis."),
    "fitted": (
        "The scan and the anatomical image, after",
        "The field was fitted to make these agree, so agreement is no proof that it is right. "
        "Look for what still disagrees, and check that both show one head.",
    ),
    "field": (
        "The field",
        "Expect a smooth field with peaks above the sinuses and the ear canals.",
    ),
    "misplaced": (
        "Where the correction may be over 2 mm off",
        "Some colour is normal above the sinuses and the ear canals. Be wary of results there.",
    ),
    "loss": (
        "Where signal was not conserved",
        "After correction, the first scan is the dimmer in blue parts, and the other scan in red "
        "ones. Correction moves signal, and cannot bring back what a scan has lost.",
    ),
    "support": (
        "Where the data say little",
        "Coloured parts of the brain mask (blue) have dropout, pile-up or no signal. The field "
        "there is less certain.",
    ),
    "anatomy": (
        "T1w edges over the scan, before and after",
        "The red line is the border of the T1w's white matter. It should fit better "
        "after correction.",
    ),
}

FIELDMAPLESS_FIGURES = FIGURES | {
    "misplaced": (
        FIGURES["misplaced"][0],
        "With no pair to measure the error by, it is predicted from the size of the displacement.",
    ),
    "support": (
        "Where the two images share little detail",
        "In the coloured parts of the brain mask (blue), the anatomical image does not predict the "
        "scan. The field there follows its surroundings, and the head's air.",
    ),
}


@dataclass(frozen=True)
class Section:
    """One estimate. ``figures`` maps the keys of `FIGURES`, and ``target1`` and so on, to files."""

    label: str
    record: Record
    figures: Mapping[str, Path]


def write_report(
    page: Path,
    title: str,
    estimates: Sequence[Section],
    problems: Sequence[str] = (),
    notes: Sequence[str] = (),
) -> Path:
    records = [estimate.record for estimate in estimates]
    methods = [estimation_text(r.method, r.sucor_version, r.transported) for r in records]
    steps = {step for record in records for target in record.targets for step in target.steps}
    paragraphs = [*filter(None, dict.fromkeys([*methods, correction_text(steps)]))]
    html = render(
        "page.html",
        title=title,
        folder=page.parent,
        estimates=estimates,
        problems=problems,
        notes=notes,
        captions=FIGURES,
        paragraphs=paragraphs,
        fieldmapless_captions=FIELDMAPLESS_FIGURES,
        references=references_in(paragraphs),
    )
    return write_text(page, html.encode("ascii", "xmlcharrefreplace").decode())
