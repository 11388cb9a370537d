"""Comparing an estimate and its targets with the T1w, and drawing the figures of its page."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ..core.space.image import Image
from ..core.space.types import Array
from ..io.atomic import write_text
from ..io.encoding import parse_direction
from ..io.record import Record, TargetRecord
from ..qc import Assessment
from ..qc.comparison import PairComparison
from ..qc.flags import with_status
from ..qc.metrics import run_measures
from ..qc.t1w import Agreement, compare_with_t1w
from .figures import Figures, thumbnail
from .plots import motion_plot, outlier_plot
from .report import Section, write_report

BEFORE_AND_AFTER = ("Before", "After")


@dataclass(frozen=True)
class Target:
    """A typical volume of a corrected scan, before and after, and the field's motion to it."""

    before: Image
    after: Image
    motion: Array
    record: TargetRecord
    rows: Array | None


@dataclass(frozen=True)
class QualityControl:
    record: Record
    figures: dict[str, str]


def review(
    field: Image, estimate: Assessment, targets: Sequence[Target], agreement: Agreement | None
) -> QualityControl:
    """The record with the T1w's and the targets' measures, and the figures."""
    record, affine = estimate.record, field.affine
    size, mask = record.measures.object_size_mm or 1.0, Image(estimate.mask, affine)
    before, after = (
        [Image(data, affine) for data in pair] for pair in (estimate.before, estimate.after)
    )
    corrected = Image(estimate.corrected, affine)

    # An image that the field was fitted to cannot judge it.
    agreement = None if record.anatomy else agreement
    aligned = agreement.aligned if agreement else None
    draw = Figures(mask, axis_of(record.scans[0].phase_encoding_direction), size)
    figures = {
        "field": draw.field(field, aligned or corrected),
        "misplaced": draw.misplaced(Image(estimate.misplaced, affine), corrected),
        "support": draw.support(Image(estimate.support, affine), corrected),
    }
    if record.anatomy:
        for kind, pair in ("unfitted", before), ("fitted", after):
            figures[kind] = draw.flicker(pair, ("Scan", "Anatomy"), alike=False)
    else:
        measured = Image((np.minimum(*estimate.after) > 0).astype(np.float32), affine)
        for kind, pair in ("before", before), ("after", after):
            figures[kind] = draw.flicker(pair, ("First scan", "Other scan"))
        figures["difference"] = draw.difference(before, after)
        imbalance = PairComparison(estimate.after, measured, size).imbalance()
        figures["loss"] = draw.imbalance(imbalance, corrected)
    measures = record.measures
    if agreement and aligned:
        measures = replace(measures, t1w_mi_before=agreement.before, t1w_mi_after=agreement.after)
        figures["anatomy"] = draw.flicker(
            [before[0], after[0]], BEFORE_AND_AFTER, draw.edges(aligned)
        )

    reviewed = []
    for number, target in enumerate(targets, 1):
        target_record, figures[f"target{number}"] = review_target(target, mask, size, agreement)
        reviewed.append(target_record)
        if target.rows is not None:
            figures[f"motion{number}"] = motion_plot(target.rows, target.record)
        if target.record.diffusion and "outliers" in target.record.steps:
            figures[f"outliers{number}"] = outlier_plot(target.record.diffusion)
        figures[f"thumbnail{number}"] = thumbnail(target.after, size)
    measures = replace(measures, **run_measures(reviewed))
    return QualityControl(
        with_status(replace(record, measures=measures, targets=reviewed)),
        figures,
    )


def review_target(
    target: Target, mask: Image, size: float, agreement: Agreement | None
) -> tuple[TargetRecord, str]:
    affine, shape = target.after.affine, target.after.data.shape
    moved = Image(mask.data.astype(np.float32), mask.affine).moved(target.motion)
    brain = (moved.on_grid(affine, shape) > 0.5) & (moved.covers(affine, shape) > 0)
    brain = brain if brain.any() else np.ones(shape, bool)
    draw = Figures(Image(brain, affine), axis_of(target.record.phase_encoding_direction), size)
    record, edges = target.record, ""
    if agreement:
        anatomy, motion = agreement.anatomy, target.motion @ np.linalg.inv(agreement.to_t1w)
        before, after = (
            anatomy.outline_information(image, brain, motion)
            for image in (target.before, target.after)
        )
        record = replace(record, t1w_mi_before=before, t1w_mi_after=after)
        edges = draw.edges(anatomy.t1w.moved(motion))
    return record, draw.flicker([target.before, target.after], BEFORE_AND_AFTER, edges)


def axis_of(code: str) -> int:
    return parse_direction(code, "sidecar")[0]


def write_single_report(reviewed: QualityControl, folder: Path) -> Path:
    """The page of one estimate that is not part of a dataset."""
    figures = {
        kind: write_text(folder / "figures" / f"{kind}.svg", svg)
        for kind, svg in reviewed.figures.items()
    }
    return write_report(
        folder / "report.html", "SuCor", [Section("estimate", reviewed.record, figures)]
    )


def review_with_t1w(field: Image, estimate: Assessment, t1w: Image | None) -> QualityControl:
    """`review` for a lone estimate, whose T1w is yet to be registered."""
    agreement = None
    if t1w and not estimate.record.anatomy:
        arrays = estimate.uncorrected, estimate.corrected, estimate.mask.astype(np.float32)
        agreement = compare_with_t1w(t1w, *(Image(data, field.affine) for data in arrays))
        record = replace(estimate.record, t1w_registered=agreement is not None)
        estimate = replace(estimate, record=record)
    return review(field, estimate, [], agreement)
