"""A subject's page, assembled by nireports from figures and sidecars. It needs no network."""

from __future__ import annotations

import json
import re
import shutil
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from ..io.atomic import write_text
from ..io.record import Record
from .methods import REFERENCES, estimation_text
from .templating import TEMPLATES, render

FIGURES = {
    "before": ("The two polarities, before", "Structures jump along the phase-encoding axis."),
    "after": ("The two polarities, after", "If the correction worked, almost nothing moves."),
    "difference": (
        "Their difference, before and after",
        "Bright rims are misplaced edges. They should be gone after correction.",
    ),
    "field": (
        "The field",
        "Expect a smooth field with peaks above the sinuses and the ear canals.",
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
TARGET_CAPTION = "Before and after, with the T1w's white matter in red if there is a T1w."


@dataclass(frozen=True)
class Section:
    """One estimate. ``figures`` maps the keys of `FIGURES`, and ``target1`` and so on, to files."""

    label: str
    record: Record
    figures: Mapping[str, Path]


class Reportlets:
    """The folder of BIDS-named pieces that nireports indexes, and the queries that find them.

    Users' text goes only into HTML pieces, escaped, and never into nireports' configuration.
    """

    def __init__(self, folder: Path, page_folder: Path) -> None:
        self.folder, self.page_folder = folder, page_folder
        self.links: dict[str, str] = {}
        self.count = 0

    def add(self, extension: str) -> tuple[Path, dict[str, Any]]:
        self.count += 1
        path = self.folder / f"sub-x/figures/sub-x_desc-piece{self.count}_fieldmap{extension}"
        path.parent.mkdir(parents=True, exist_ok=True)
        return path, {"bids": {"desc": f"piece{self.count}"}}

    def html(self, template: str, **values: Any) -> dict[str, Any]:
        path, query = self.add(".html")
        path.write_bytes(render(template, **values).encode("ascii", "xmlcharrefreplace"))
        return query

    def figure(self, figure: Path, subtitle: str | None, caption: str) -> dict[str, Any]:
        path, query = self.add(".svg")
        shutil.copyfile(figure, path)  # nireports rewrites the file that it is given
        self.links[path.relative_to(self.folder).as_posix()] = figure.relative_to(
            self.page_folder
        ).as_posix()
        return query | {"subtitle": subtitle, "caption": caption}

    def section(self, estimate: Section) -> dict[str, Any]:
        pieces = [self.html("estimate.html", record=estimate.record)]
        pieces += [
            self.figure(estimate.figures[kind], *FIGURES[kind])
            for kind in FIGURES
            if kind in estimate.figures
        ]
        for number, target in enumerate(estimate.record.targets, 1):
            if figure := estimate.figures.get(f"target{number}"):
                pieces += [
                    self.html("target.html", target=target),
                    self.figure(figure, None, TARGET_CAPTION),
                ]
        return {"name": estimate.label, "title": f"Field {estimate.label}", "reportlets": pieces}


def write_report(
    page: Path,
    title: str,
    estimates: Sequence[Section],
    problems: Sequence[str] = (),
    notes: Sequence[str] = (),
    more_methods: Sequence[str] = (),
) -> Path:
    from nireports.assembler.report import Report

    methods = dict.fromkeys(
        estimation_text(e.record.method, e.record.sucor_version) for e in estimates
    )
    with TemporaryDirectory(prefix="sucor-") as scratch:
        folder = Path(scratch)
        pieces = Reportlets(folder, page.parent)
        summary = pieces.html("summary.html", estimates=estimates, problems=problems, notes=notes)
        sections = [{"name": "_summary", "title": "Summary", "reportlets": [summary]}]
        sections += [pieces.section(estimate) for estimate in estimates]
        if estimates:
            text = pieces.html(
                "methods.html", paragraphs=[*methods, *more_methods], references=REFERENCES
            )
            sections.append({"name": "_methods", "title": "Methods", "reportlets": [text]})

        # nireports' own template loads Bootstrap and jQuery from the web.
        template = (
            (TEMPLATES / "page.html")
            .read_text()
            .replace("STYLE", (TEMPLATES / "style.css").read_text())
        )
        (folder / "page.tpl").write_text(template)
        settings = {"title": title, "template_path": str(folder / "page.tpl"), "sections": sections}
        (folder / "bootstrap.yml").write_text(json.dumps(settings, indent=1))
        Report(
            folder, "sucor", bootstrap_file=folder / "bootstrap.yml", plugins=[]
        ).generate_report()
        html = (folder / "report.html").read_text(encoding="utf-8")
    forget_layouts()
    pattern = r"sub-x/figures/sub-x_desc-piece\d+_fieldmap\.svg"
    return write_text(
        page, re.sub(pattern, lambda match: pieces.links.get(match[0], match[0]), html)
    )


def forget_layouts() -> None:
    """pybids keeps every layout that nireports makes in a cache, at a megabyte for each subject."""
    from bids.layout import BIDSLayout

    for member in vars(BIDSLayout).values():
        if clear := getattr(getattr(member, "fget", None), "cache_clear", None):
            clear()
