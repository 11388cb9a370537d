"""The confounds of a realigned run, gathered while its volumes go by."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np

from ..core.space.image import Image
from ..core.space.rigid import centre_of
from ..core.space.types import Array
from ..fsl.formats import FslSpace
from ..io.confounds import UNREGISTERED_MM
from ..io.motion import DISPLACEMENT, PARAMETERS, framewise_displacement
from ..io.text import as_number
from ..motion.reference import count_non_steady_state
from ..qc.runs import MAX_DISPLACEMENT_MM
from .fit import Correction

# fMRIPrep's.
MAX_STD_DVARS, CUTOFF_SECONDS = 1.5, 128
# The expected DVARS is a mean over voxels, for which so many are plenty.
KEPT_VOXELS = 5000


class SignalStatistics:
    """What the confounds need of a run's voxels, without holding the run."""

    def __init__(self, mask: Array) -> None:
        self.voxels = np.flatnonzero(mask.ravel("F"))
        self.means: list[float] = []
        self.changes: list[float] = []
        self.kept: list[Array] = []

    def watch(self, volumes: Iterable[Array]) -> Iterator[Array]:
        previous = None
        for volume in volumes:
            values = volume.ravel("F").take(self.voxels)
            self.means.append(float(values.mean()))
            change = np.nan if previous is None else np.square(values - previous).mean()
            self.changes.append(float(np.sqrt(change)))
            self.kept.append(values[:: len(values) // KEPT_VOXELS + 1].copy())
            previous = values
            yield volume

    def dvars(self) -> dict[str, Array]:
        """Plain and standardised DVARS.

        References
        ----------
        Nichols TE (2013). Notes on creating a standardized version of DVARS. arXiv:1704.01469.
        """
        series, changes = np.array(self.kept, float), np.array(self.changes)
        lower, upper = np.percentile(series, [25, 75], axis=0, method="lower")
        centred = series - series.mean(axis=0)
        lag = (centred[1:] * centred[:-1]).sum(axis=0) / (np.square(centred).sum(axis=0) + 1e-30)
        expected = np.mean(np.sqrt(2 * (1 - lag)) * (upper - lower) / 1.349)
        return {
            "dvars": changes * 1000 / (np.median(np.abs(series)) or np.inf),
            "std_dvars": changes / (expected or np.inf),
        }


def expansions(name: str, values: Array) -> dict[str, Array]:
    change = np.r_[np.nan, np.diff(values)]
    return {
        name: values,
        f"{name}_derivative1": change,
        f"{name}_power2": np.square(values),
        f"{name}_derivative1_power2": np.square(change),
    }


def spikes(name: str, chosen: Array) -> dict[str, Array]:
    indices = np.arange(len(chosen))
    return {f"{name}{n:02}": 1.0 * (indices == at) for n, at in enumerate(indices[chosen])}


def cosines(count: int, unsteady: int, repetition_time: float) -> dict[str, Array]:
    steady = count - unsteady
    orders = range(1, min(int(2 * steady * repetition_time / CUTOFF_SECONDS), steady))
    phases = np.pi * (np.arange(steady) + 0.5) / steady
    waves = (np.sqrt(2 / steady) * np.cos(order * phases) for order in orders)
    return {f"cosine{n:02}": np.pad(wave, (unsteady, 0)) for n, wave in enumerate(waves)}


def repetition_time_of(correction: Correction) -> float:
    """In seconds, by the sidecar or else by the header."""
    header = correction.scan.series.image.header
    per_unit = {"msec": 1e-3, "usec": 1e-6}.get(header.get_xyzt_units()[1], 1)
    stated = as_number(correction.scan.metadata.get("RepetitionTime"))
    return stated or as_number(header["pixdim"][4] * per_unit) or 0


def confounds_of(
    correction: Correction, motions: Iterable[Array], reference: Image, signal: SignalStatistics
) -> dict[str, Array]:
    series, record = correction.scan.series, correction.record
    space = FslSpace(series.affine, series.shape, series.pixdim)
    centre = centre_of(reference.data, reference.affine)
    rows = np.array([space.movpar(motion, centre) for motion in motions])
    lost = np.isin(range(len(rows)), record.unregistered_volumes)
    moves = np.where(lost, UNREGISTERED_MM, np.r_[np.nan, framewise_displacement(rows)])
    columns = {DISPLACEMENT: moves}
    for name, values in zip(PARAMETERS, rows.T, strict=True):
        columns |= expansions(name, values)
    if record.diffusion:
        return columns | {
            "eddy_current_displacement": np.array(record.diffusion.eddy_current_mm),
            "outlier_slices": np.array([*map(len, record.diffusion.outlier_slices)], float),
        }
    means = np.array(signal.means)
    unsteady = count_non_steady_state(means)
    columns = expansions("global_signal", means) | signal.dvars() | columns
    outliers = (moves > MAX_DISPLACEMENT_MM) | (columns["std_dvars"] > MAX_STD_DVARS)
    columns |= cosines(len(rows), unsteady, repetition_time_of(correction))
    columns |= spikes("non_steady_state_outlier", np.arange(len(rows)) < unsteady)
    return columns | spikes("motion_outlier", outliers) | {"unregistered": 1.0 * lost}
