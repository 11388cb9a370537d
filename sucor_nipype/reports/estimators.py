"""How each kind of field is shown in reports. Correction never asks which kind it has."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ..core.space.image import Image
from ..io.record import Record
from ..qc.comparison import PairComparison

if TYPE_CHECKING:
    from ..qc import Assessment
    from .figures import Figures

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


PHASE_FIGURES = {
    "phase": (
        "The map as it was measured, and what the field leaves of it",
        "The first may wrap. The second should be faint noise, with no patch in the brain.",
    ),
    **{kind: FIGURES[kind] for kind in ("field", "misplaced")},
    "support": (
        "Where the map has little signal",
        "In the coloured parts of the brain mask (blue), the field is carried on from nearby.",
    ),
}


@dataclass(frozen=True)
class Estimator:
    """The figures of its own that it draws, the titles and captions of all, the part of the page
    that has its measures, and its agreement in a few words."""

    draw: Callable[[Figures, Assessment], dict[str, str]]
    captions: Mapping[str, tuple[str, str]]
    template: str
    agreement: Callable[[Record], str]


def compared(draw: Figures, estimate: Assessment) -> list[list[Image]]:
    affine = draw.mask.affine
    return [[Image(data, affine) for data in pair] for pair in (estimate.before, estimate.after)]


def draw_pair(draw: Figures, estimate: Assessment) -> dict[str, str]:
    (before, after), affine = compared(draw, estimate), draw.mask.affine
    measured = Image((np.minimum(*estimate.after) > 0).astype(np.float32), affine)
    size = estimate.record.measures.object_size_mm or 1.0
    imbalance = PairComparison(estimate.after, measured, size).imbalance()
    return {
        "before": draw.flicker(before, ("First scan", "Other scan")),
        "after": draw.flicker(after, ("First scan", "Other scan")),
        "difference": draw.difference(before, after),
        "loss": draw.imbalance(imbalance, Image(estimate.corrected, affine)),
    }


def draw_fieldmapless(draw: Figures, estimate: Assessment) -> dict[str, str]:
    pairs = zip(("unfitted", "fitted"), compared(draw, estimate), strict=True)
    return {kind: draw.flicker(pair, ("Scan", "Anatomy"), alike=False) for kind, pair in pairs}


def draw_phase(draw: Figures, estimate: Assessment) -> dict[str, str]:
    (_, measured), (magnitude, residual) = compared(draw, estimate)
    return {"phase": draw.hertz([measured, residual], ("Measured", "Residual"), magnitude)}


def phase_agreement(record: Record) -> str:
    return f"from a gradient-echo map, with {record.measures.phase_noise_hz:.1f} Hz of noise"


def pair_agreement(record: Record) -> str:
    """The correlation that means most for these scans."""
    m = record.measures
    name, before, after = "pair", m.pair_ncc_before, m.pair_ncc_after
    if record.signal_conserved is False:
        name, before, after = "detail", m.detail_ncc_before, m.detail_ncc_after
    return f"{name} correlation {before or 0:.3f} before, {after or 0:.3f} after"


PEPOLAR = Estimator(draw_pair, FIGURES, "pepolar.html", pair_agreement)
FIELDMAPLESS = Estimator(
    draw_fieldmapless,
    FIELDMAPLESS_FIGURES,
    "fieldmapless.html",
    lambda _: "from one scan and an anatomical image, with no pair to confirm it",
)
PHASE = Estimator(draw_phase, PHASE_FIGURES, "phase.html", phase_agreement)
BY_METHOD = {"refined": PEPOLAR, "ot": PEPOLAR, "anatomy": FIELDMAPLESS, "phase": PHASE}


def estimator_of(record: Record) -> Estimator:
    return BY_METHOD[record.method]


def summary_of(record: Record) -> str:
    agreement, share = estimator_of(record).agreement(record), record.measures.misplaced_percent
    return (
        agreement
        if share is None
        else f"{agreement}; about {share:.1f} % of the brain is over 2 mm off"
    )
