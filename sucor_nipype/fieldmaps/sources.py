"""Choosing the volumes of a scan that are unweighted magnitude acquisitions."""

from __future__ import annotations

from dataclasses import dataclass, field
from itertools import compress

import numpy as np

from ..core.registration.similarity import correlation
from ..core.space.image import EpiImage, Image
from ..core.space.types import Array
from ..core.tissue.missing_data import measured
from ..core.tissue.slices import are_artifact_free
from ..core.tissue.statistics import looks_like_phase, tissue_threshold
from ..errors import SucorError
from ..io.kinds import OVERRULE
from ..io.scans import Scan
from ..options import Options

# A weighted volume is dimmer than a b=0, most of all in fluid, so its contrast differs too. Where
# a table calls both b=0, the images must be much clearer to overrule it.
DIM, DIM_AGAINST_TABLE = 0.8, 0.6
SAME_CONTRAST, SAME_CONTRAST_BY_TABLE = 0.98, 0.9
CLEARLY_WEIGHTED = 900
THUMBNAIL_VOXELS = 24


@dataclass
class Sources:
    """``doubt`` is set where the evidence for the choice is lacking, or at odds with the images."""

    volumes: dict[int, EpiImage] = field(default_factory=dict)
    weighted: list[int] = field(default_factory=list)
    spoilt: list[int] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    doubt: str | None = None


def choose_sources(scan: Scan, options: Options) -> Sources:
    if problem := scan.why_no_source(options):
        raise problem
    sources, indices = Sources(), scan.unweighted(options)
    if scan.origin:
        sources.warnings, sources.doubt = [*scan.origin.warnings], scan.origin.doubt
    elif scan.series.count > 1 and not scan.content.is_time_series:
        indices = confirmed(scan, indices, options, sources)
    indices, spoiled = indices[: options.max_volumes], 0
    for index, data in zip(indices, scan.series.volumes(indices), strict=True):
        if not scan.content.stated and looks_like_phase(data):
            cause = "its values are those of a phase image, or of another signed one"
            raise SucorError(scan.series.name, cause, f"Give the magnitude image; {OVERRULE}")
        spoiled += zero_bad_values(data)
        if data.max() > data.min():
            sources.volumes[index] = EpiImage(
                data, scan.series.affine, scan.encoding, measured(data)
            )
        else:
            sources.warnings.append(f"{scan.name}: volume {index} is blank, and was left out.")
    if len(sources.volumes) > 1 and not scan.origin:
        sound = are_artifact_free(volume.data for volume in sources.volumes.values())
        for index in list(compress(sources.volumes, ~sound)):
            del sources.volumes[index]
            sources.spoilt.append(index)
            why = "the head moved during it, or slices lost signal"
            sources.warnings.append(f"{scan.name}: volume {index} was left out: {why}.")
    if not sources.volumes:
        remedy = "Check the conversion, and give the magnitude image"
        raise SucorError(scan.series.name, "is blank", remedy)
    if spoiled:
        sources.warnings.append(
            f"{scan.name}: {spoiled:,} negative or non-finite values were taken as 0."
        )
    return sources


def zero_bad_values(data: Array) -> int:
    if data.min() >= 0 and data.max() < np.inf:
        return 0
    bad = ~((data >= 0) & (data < np.inf))
    data[bad] = 0
    return int(np.count_nonzero(bad))


def confirmed(scan: Scan, claimed: list[int], options: Options, sources: Sources) -> list[int]:
    """Those of the volumes taken for b=0 that look it, beside the brightest volume of the file."""
    witnesses = []
    if scan.bvals is not None:
        claimed = claimed[: options.max_volumes]
        heavy = scan.bvals >= max(CLEARLY_WEIGHTED, 2 * options.b0_threshold)
        witnesses = np.flatnonzero(heavy)[:2].tolist()
    indices = sorted({*claimed, *witnesses})
    thumbnails = {
        index: thumbnail(data, scan.series.affine)
        for index, data in zip(indices, scan.series.volumes(indices), strict=True)
    }
    brightest = max(thumbnails.values(), key=np.sum)
    head = brightest >= tissue_threshold(brightest)
    by_table = scan.bvals is not None or scan.selection is not None
    dim, same = (DIM_AGAINST_TABLE, SAME_CONTRAST_BY_TABLE) if by_table else (DIM, SAME_CONTRAST)

    def brightness(index: int) -> float:
        return float(np.vdot(thumbnails[index], brightest) / (np.vdot(brightest, brightest) or 1))

    def ncc(index: int) -> float:
        return correlation(thumbnails[index][head], brightest[head])

    sources.weighted = [n for n in claimed if 0 < brightness(n) < dim and ncc(n) < same]
    kept = [index for index in claimed if index not in sources.weighted]
    if not kept:
        cause = "the volumes that its bval file calls b=0 are dimmer than those it calls weighted"
        raise SucorError(scan.series.name, cause, "Put this scan's own bval file beside it")
    if sources.weighted:
        listed = ", ".join(map(str, sources.weighted[:8]))
        if len(sources.weighted) > 8:
            listed += " and more"
        message = f"{scan.name}: volumes that look diffusion-weighted were left out ({listed})."
        if by_table:
            sources.doubt = f"{message} Its table calls them b=0: check that it is this scan's."
        else:
            sources.warnings.append(f"{message} A bval file beside it would settle this.")
    elif any(brightness(n) > 0.9 for n in witnesses) and min(map(ncc, indices)) < same:
        sources.doubt = (
            f"{scan.name}: the volumes that its bval file calls b=0 are no brighter than those it "
            "calls weighted. Check that the file is this scan's."
        )
    return kept


def thumbnail(data: Array, affine: Array) -> Array:
    zero_bad_values(data)
    image = Image(data, affine)
    return image.shrunk(float((image.zooms * data.shape).max()) / THUMBNAIL_VOXELS).data.astype(
        float
    )
