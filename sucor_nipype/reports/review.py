"""Comparing a field, or a corrected scan, with the T1w; and drawing its figures."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..core.space.image import Image
from ..io.atomic import write_text
from ..io.encoding import parse_direction
from ..io.record import Flag, Record
from ..qc import Assessment
from ..qc.flags import with_status
from ..qc.t1w import Agreement, compare_with_t1w
from .estimators import estimator_of
from .figures import Figures
from .report import write_report
from .stored import StoredField

BEFORE_AND_AFTER = ("Before", "After")
T1W_NOT_ALIGNED = Flag(
    "registration_failed",
    "The T1w could not be aligned, so its measures are left out. It may be of another head, "
    "or mirrored.",
)


@dataclass(frozen=True)
class FieldReview:
    record: Record
    figures: dict[str, str]


def review_field(
    field: Image, estimate: Assessment, had_t1w: bool, agreement: Agreement | None
) -> FieldReview:
    """A field's record with the T1w's measures, and its figures as SVG."""
    record, affine = estimate.record, field.affine
    axis = parse_direction(record.scans[0].phase_encoding_direction, "sidecar")[0]
    draw = Figures(Image(estimate.mask, affine), axis, record.measures.object_size_mm or 1.0)
    corrected, aligned = Image(estimate.corrected, affine), agreement and agreement.aligned
    figures = {
        "field": draw.field(field, aligned or corrected),
        "misplaced": draw.misplaced(Image(estimate.misplaced, affine), corrected),
        "support": draw.support(Image(estimate.support, affine), corrected),
        **estimator_of(record).draw(draw, estimate),
    }
    if had_t1w:
        flags = [] if agreement else [T1W_NOT_ALIGNED]
        record = with_status(record.replace(t1w_registered=agreement is not None), flags)
    if agreement and aligned and "anatomy" in estimator_of(record).captions:
        mutual = {"t1w_mi_before": agreement.before, "t1w_mi_after": agreement.after}
        record = record.replace(measures=record.measures.replace(**mutual))
        images = [Image(pair[0], affine) for pair in (estimate.before, estimate.after)]
        figures["anatomy"] = draw.flicker(images, BEFORE_AND_AFTER, draw.edges(aligned))
    return FieldReview(record, figures)


def write_single_report(reviewed: FieldReview, folder: Path) -> Path:
    """The page of one estimate that is not part of a dataset."""
    figures = {
        kind: write_text(folder / "figures" / f"{kind}.svg", svg)
        for kind, svg in reviewed.figures.items()
    }
    field = StoredField("estimate", None, reviewed.record, figures)
    return write_report(folder / "report.html", "SuCor", [field])


def review_with_t1w(field: Image, estimate: Assessment, t1w: Image | None) -> FieldReview:
    """`review_field` for a lone estimate, whose T1w is yet to be registered."""
    arrays = estimate.uncorrected, estimate.corrected, estimate.mask.astype(np.float32)
    images = [Image(data, field.affine) for data in arrays]
    agreement = compare_with_t1w(t1w, *images) if t1w else None
    return review_field(field, estimate, t1w is not None, agreement)
