"""Several corrected DWI runs as one series, matched in gain."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from ..core.space.types import Array
from ..io.gradients import read_bvals, read_bvecs, write_table
from ..io.nifti import open_image, write_volumes
from .write import corrected_header


def gain_between(bvals: Sequence[Array], means: Sequence[Array]) -> float:
    """What brings the second of two runs to the first, by the lowest b-value that both have.

    A weighted volume's mean depends on its direction, and on the noise floor. Runs that share no
    b-value keep their scale.
    """
    for bval in np.sort(bvals[1]):
        shells = [np.abs(values - bval) <= max(50, 0.05 * bval) for values in bvals]
        if shells[0].any():
            first, second = (np.median(m[shell]) for m, shell in zip(means, shells, strict=True))
            return float(first / second) if min(first, second) > 0 else 1.0
    return 1.0


def merge_runs(
    runs: Sequence[Mapping[str, Path]], image: Path, bval: Path, bvec: Path
) -> list[float]:
    """``runs`` are the files of corrected runs on one grid. Each one's gain is returned."""
    series, brain = (
        [open_image(run["image"]) for run in runs],
        open_image(runs[0]["mask"]).first() > 0,
    )
    bvals, bvecs = (
        [read(run[kind], one.count) for run, one in zip(runs, series, strict=True)]
        for kind, read in (("bval", read_bvals), ("bvec", read_bvecs))
    )
    means = [np.array([volume[brain].mean() for volume in one.volumes()]) for one in series]
    gains = [gain_between([bvals[0], b], [means[0], m]) for b, m in zip(bvals, means, strict=True)]
    header = corrected_header(series[0].image)
    header["dim"][[0, 4]] = 4, sum(one.count for one in series)
    volumes = (
        v * np.float32(gain) for one, gain in zip(series, gains, strict=True) for v in one.volumes()
    )
    write_volumes(image, header, volumes)
    write_table(bval, np.concatenate(bvals))
    write_table(bvec, np.hstack(bvecs))
    return gains
