"""The confounds of a realigned run, gathered while its volumes go by."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from ..core.space.types import Array
from ..fsl.formats import FslSpace
from ..io.motion import DISPLACEMENT, HEAD_RADIUS_MM, PARAMETERS, UNREGISTERED_MM, WITHIN
from ..io.record import DiffusionRecord
from ..io.scans import Scan
from ..io.text import as_number
from ..motion.reference import count_non_steady_state
from ..qc.runs import MAX_DISPLACEMENT_MM
from .scan_fit import ScanFit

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


def cosines(count: int, dummies: int, repetition_time: float) -> dict[str, Array]:
    steady = count - dummies
    orders = range(1, min(int(2 * steady * repetition_time / CUTOFF_SECONDS), steady))
    phases = np.pi * (np.arange(steady) + 0.5) / steady
    waves = (np.sqrt(2 / steady) * np.cos(order * phases) for order in orders)
    return {f"cosine{n:02}": np.pad(wave, (dummies, 0)) for n, wave in enumerate(waves)}


def repetition_time_of(scan: Scan) -> float:
    """In seconds, by the sidecar or else by the header."""
    header = scan.series.image.header
    per_unit = {"msec": 1e-3, "usec": 1e-6}.get(header.get_xyzt_units()[1], 1)
    stated = as_number(scan.metadata.get("RepetitionTime"))
    return stated or as_number(header["pixdim"][4] * per_unit) or 0


def mcflirt_parameters(fit: ScanFit) -> Array:
    """(volumes, 6): each volume's motion as fMRIPrep's confounds have it."""
    series, model = fit.scan.series, fit.model
    space = FslSpace(series.affine, series.shape, series.pixdim)
    return space.movpar(model.native_to_volume, model.centre)


def framewise_displacement(fit: ScanFit) -> Array:
    """In mm, and NaN for the first volume. Every table, record and plot has this one.

    References
    ----------
    Power JD, et al. (2012). Spurious but systematic correlations in functional connectivity MRI
    networks arise from subject motion. NeuroImage 59, 2142-2154.
    """
    changes = np.abs(np.diff(mcflirt_parameters(fit), axis=0))
    displacement = np.r_[np.nan, changes @ np.repeat([1, HEAD_RADIUS_MM], 3)]
    displacement[fit.model.unregistered] = UNREGISTERED_MM
    return displacement


def within_volume_displacement(fit: ScanFit) -> Array:
    """In mm: as `framewise_displacement`, between the two excitations that lie furthest apart."""
    transform, series = fit.model.transform, fit.scan.series
    space, back = (
        FslSpace(series.affine, series.shape, series.pixdim),
        np.linalg.inv(fit.model.head_to_native),
    )
    displacement = np.zeros(len(transform.torn))
    for index in np.flatnonzero(transform.torn).tolist():
        rows = space.movpar(transform.head_to_excitations(index) @ back, fit.model.centre)
        displacement[index] = np.max(
            np.abs(rows - rows[:, None]) @ np.repeat([1, HEAD_RADIUS_MM], 3)
        )
    return displacement


def motion_confounds(fit: ScanFit) -> dict[str, Array]:
    columns = {DISPLACEMENT: framewise_displacement(fit)}
    if fit.model.transform.within:
        columns[WITHIN] = within_volume_displacement(fit)
    for name, values in zip(PARAMETERS, mcflirt_parameters(fit).T, strict=True):
        columns |= expansions(name, values)
    return columns


def motion_outliers(columns: Mapping[str, Array]) -> Array:
    """The volumes to censor."""
    moved = np.fmax(columns[DISPLACEMENT], columns.get(WITHIN, 0)) > MAX_DISPLACEMENT_MM
    return moved | (columns.get("std_dvars", 0) > MAX_STD_DVARS)


def diffusion_confounds(fit: ScanFit, record: DiffusionRecord) -> dict[str, Array]:
    """What was not looked for is NaN."""
    eddy, outliers = np.array(record.eddy_current_mm), np.array([*map(len, record.outlier_slices)])
    is_screened = bool(fit.model.outliers and fit.model.outliers.screened) or outliers.any()
    return motion_confounds(fit) | {
        "eddy_current_displacement": np.where(fit.scan.has_pe_axis, eddy, np.nan),
        "outlier_slices": np.where(is_screened, outliers, np.nan),
    }


def time_series_confounds(fit: ScanFit, signal: SignalStatistics) -> dict[str, Array]:
    means = np.array(signal.means)
    volumes, dummies = np.arange(len(means)), count_non_steady_state(means)
    columns = expansions("global_signal", means) | signal.dvars() | motion_confounds(fit)
    columns |= cosines(len(means), dummies, repetition_time_of(fit.scan))
    columns |= spikes("non_steady_state_outlier", volumes < dummies)
    columns |= spikes("motion_outlier", motion_outliers(columns))
    return columns | {"unregistered": 1.0 * np.isin(volumes, fit.model.unregistered)}
