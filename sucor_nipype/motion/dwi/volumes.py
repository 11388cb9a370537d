"""What each volume of a DWI is. Its table says, and its image must bear that out."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...core.registration.similarity import correlation
from ...core.space.types import Array
from ...core.tissue.statistics import tissue_threshold
from ...errors import SucorError
from ...fieldmaps.sources import CLEARLY_WEIGHTED
from ...io.gradients import bvec_axes
from ...io.scans import Scan
from . import tuning
from .table import GradientTable

TABLE_REMEDY = "Put this series' own bval and bvec files beside it"
# No tissue keeps this much of its signal at b=900; and like volumes differ by less than this ratio.
MAX_WEIGHTED_SIGNAL, MAX_RATIO = 0.9, 1.25
# No b-value is above these in ms/µm², and in s/mm².
MAX_MS_PER_UM2, MAX_S_PER_MM2 = 30, 1e6
# A b=0 has some weighting from the imaging gradients, which differs by less than this.
B0_SPREAD = 50
# Images of one contrast correlate so well in the head, or have quantiles that differ so little.
SAME_CONTRAST, SAME_QUANTILES = 0.9, 0.08
# Under this correlation with the mean weighted image, a volume shows no head.
MIN_LIKENESS = 0.3


class GradientTableError(SucorError):
    """A DWI's table is missing or does not fit, so only its susceptibility can be corrected."""


@dataclass(frozen=True)
class Thumbnails:
    """Coarse (volumes, x, y, slices) images of a series."""

    data: Array

    @property
    def totals(self) -> Array:
        return np.asarray(self.data.sum(axis=(1, 2, 3)))

    def has_contrast_of(self, index: int, template: Array) -> bool:
        """Either test may fail on a sound volume: the first by motion, the second by dropout."""
        volume, head = self.data[index], template >= tissue_threshold(template)
        areas = head.sum(axis=(0, 1))
        slices = np.flatnonzero(areas >= areas.max() / 2)
        found = [
            correlation(*(v[..., k][head[..., k]] for v in (volume, template))) for k in slices
        ]
        first, second = (np.sort(v, axis=None)[-areas.sum() :] for v in (volume, template))
        drift = np.clip(first.sum() / (second.sum() + 1e-30), 1 / MAX_RATIO, MAX_RATIO)
        gap = np.linalg.norm(first / drift - second) / (np.linalg.norm(second) + 1e-30)
        return bool(np.percentile(found, 75) > SAME_CONTRAST or gap < SAME_QUANTILES)


def true_bvals(bvals: Array, lengths: Array, dimmed: Array) -> Array:
    """In s/mm². ``dimmed`` marks the volumes that are plainly weighted."""
    if bvals.max() > MAX_S_PER_MM2:
        bvals = bvals / 1e6
    elif bvals.max() < MAX_MS_PER_UM2 and dimmed[bvals == bvals.max()].all():
        bvals = bvals * 1e3
    # Some scanners state one b-value, and shorten the vectors of the weaker shells. Where the
    # b-values already tell the lengths apart, they are the true ones.
    shells = (lengths[(bvals == bval) & (lengths > 0)] for bval in np.unique(bvals[bvals > 0]))
    if any(shell.size and shell.min() < 0.95 * shell.max() for shell in shells):
        return np.asarray(bvals * np.where(lengths > 0, np.square(lengths / lengths.max()), 1))
    return bvals


def checked_table(
    scan: Scan, images: Thumbnails, reference: int, b0_threshold: float
) -> tuple[GradientTable, Array]:
    """A series' gradient table, and which of its volumes are acquisitions that it describes.

    The others are noise scans, and maps that the scanner derived. They must not guide the fit.

    Raises
    ------
    GradientTableError
        If the images contradict the table.
    """
    assert scan.bvals is not None and scan.bvecs is not None
    bvecs, totals, b0 = scan.bvecs[:, scan.indices], images.totals, images.data[reference]
    lengths = np.linalg.norm(bvecs, axis=0)
    bvals = true_bvals(scan.bvals[scan.indices], lengths, totals < totals.max() / MAX_RATIO)
    directed = (lengths > 0) & (bvals > min(b0_threshold, bvals.min() + B0_SPREAD))
    weighted = directed | (bvals > b0_threshold)
    acquired = np.ones(len(bvals), bool)
    mean = images.data[directed if directed.any() else weighted].sum(axis=0)
    for index in np.flatnonzero(directed).tolist():
        acquired[index] = correlation(images.data[index], mean) > MIN_LIKENESS
    for index in np.flatnonzero(~directed).tolist():
        # With no direction, a weighted volume is a trace; or a b=0 with the nominal b-value.
        is_bright = directed.any() and totals[index] > MAX_RATIO * totals[directed].max()
        if weighted[index] and not is_bright:
            is_like = images.has_contrast_of(index, mean / (directed.sum() or 1))
            acquired[index] = is_like or not directed.any()
        else:
            weighted[index], acquired[index] = False, images.has_contrast_of(index, b0)
    acquired[reference], bvals = True, bvals * weighted
    limits = np.interp(bvals, [0, CLEARLY_WEIGHTED], [MAX_RATIO, MAX_WEIGHTED_SIGNAL])
    if (
        not weighted.all()
        and (totals > limits * totals[~weighted].max())[weighted & acquired].any()
    ):
        cause = "a volume that its bval file calls weighted is as bright as those it calls b=0"
        raise GradientTableError(scan.name, cause, TABLE_REMEDY)
    if acquired.mean() < 0.5:
        cause = "most of its volumes are not what its b-values, in s/mm², say"
        raise GradientTableError(scan.name, cause, TABLE_REMEDY)
    directions = bvec_axes(scan.series.affine) @ bvecs / np.maximum(lengths, 1e-12) * directed
    return GradientTable(bvals, directions.T, np.zeros(len(bvals), int)), acquired


def lacks_signs(bvecs: Array) -> bool:
    """Whether many oblique directions all lie in one octant, as in no real scheme."""
    oblique = bvecs[:, (np.abs(bvecs) > 0.1).all(axis=0)]
    return np.unique(oblique, axis=1).shape[1] >= tuning.MIN_DIRECTIONS and bvecs.min() >= 0
