"""Several corrected DWI runs as one series, matched in gain."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np

from ..core.space.types import Array
from ..io.gradients import write_table
from ..io.nifti import image_like, open_image, write_image, write_volumes
from .resample import MIN_MEASURED, CorrectedScan
from .write import header_of


def gain_between(bvals: Sequence[Array], means: Sequence[Array]) -> float:
    """What brings the second of two runs to the first, by the b-values that both have.

    Each volume has a vote, so that one spoilt b=0 does not decide. Runs that share no b-value keep
    their scale.
    """
    ratios = []
    for bval, mean in zip(bvals[1], means[1], strict=True):
        shell = np.abs(bvals[0] - bval) <= max(50, 0.05 * bval)
        if shell.any() and mean > 0:
            ratios.append(np.median(means[0][shell]) / mean)
    return float(np.median(ratios or [1]))


def merge_runs(
    runs: Sequence[tuple[CorrectedScan, Path]], paths: Mapping[str, Path]
) -> list[float]:
    """Write runs that were fitted together as one series, on the first one's grid.

    Parameters
    ----------
    runs
        Each with the file that holds it on its own grid. One whose grid is not the first's is
        resampled anew from the raw scan, so it too is interpolated once.
    paths
        ``image``, ``bval`` and ``bvec``; and ``reference`` and ``mask``, if they are wanted.

    Returns
    -------
    list of float
        Each run's gain.
    """
    first, like = runs[0][0], runs[0][0].like
    parts = [
        (run, path) if same_grid(first, run) else (run.on_grid_of(first), None)
        for run, path in runs
    ]
    mask = first.mask.copy()
    for run, _ in parts[1:]:
        mask &= run.measured_share >= MIN_MEASURED

    def volumes(run: CorrectedScan, path: Path | None) -> Iterator[Array]:
        return open_image(path).volumes() if path else run.volumes()

    bvals = [np.asarray(run.scan.bvals) for run, _ in parts]
    means = [np.array([volume[mask].mean() for volume in volumes(*part)]) for part in parts]
    gains = [1.0] + [
        gain_between([bvals[0], bvals[n]], [means[0], means[n]]) for n in range(1, len(runs))
    ]
    header = header_of(first)
    header["dim"][[0, 4]] = 4, sum(map(len, bvals))
    scaled = zip(parts, np.array(gains, np.float32), strict=True)
    write_volumes(
        paths["image"], header, (v * gain for part, gain in scaled for v in volumes(*part))
    )
    write_table(paths["bval"], np.concatenate(bvals))
    write_table(paths["bvec"], np.hstack([np.asarray(run.bvecs) for run, _ in parts]))
    for kind, data in ("reference", first.reference.data), ("mask", mask.astype(np.uint8)):
        if kind in paths:
            write_image(paths[kind], image_like(like, data))
    return gains


def same_grid(first: CorrectedScan, second: CorrectedScan) -> bool:
    one, other = first.space, second.space
    return one.shape == other.shape and np.allclose(one.affine, other.affine, atol=0.05)
