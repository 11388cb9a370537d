"""The confounds of a realigned run, gathered while its volumes go by."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from ..core.space.types import Array
from ..fsl.formats import FslSpace
from ..io.motion import DISPLACEMENT, HEAD_RADIUS_MM, PARAMETERS, UNREGISTERED_MM, WITHIN
from ..io.record import DiffusionRecord
from ..io.scans import Scan
from ..io.text import as_number
from ..motion.reference import count_non_steady_state
from ..qc.runs import MAX_DISPLACEMENT_MM, head_radius
from ..qc.signal import SignalStatistics
from .scan_fit import ScanFit
from .signal_measures import sound_volumes

# fMRIPrep's.
MAX_STD_DVARS, CUTOFF_SECONDS = 1.5, 128
# Components are kept up to this share of the variance, as in fMRIPrep. XCP-D takes five of each
# tissue.
COMPCOR_VARIANCE, MIN_COMPONENTS, MAX_COMPONENTS = 0.5, 5, 100
# MCFLIRT's sphere for the RMS deviation, over that for framewise displacement.
RMSD_RADIUS = 80 / HEAD_RADIUS_MM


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


def cosines(times: Array, dummies: int) -> dict[str, Array]:
    """The drifts of volumes at any ``times``, in seconds."""
    steady = times[dummies:] - times[dummies]
    step = steady[-1] / max(len(steady) - 1, 1)
    orders = range(1, min(int(2 * (steady[-1] + step) / CUTOFF_SECONDS + 1e-9), len(steady)))
    phases = np.pi * (steady + step / 2) / (steady[-1] + step or 1)
    waves = (np.sqrt(2 / len(steady)) * np.cos(order * phases) for order in orders)
    return {f"cosine{n:02}": np.pad(wave, (dummies, 0)) for n, wave in enumerate(waves)}


def volume_times(scan: Scan) -> Array:
    """In seconds, by the sidecar or else by the header."""
    header, count = scan.series.image.header, scan.series.count
    listed = scan.metadata.get("VolumeTiming")
    times = np.array([*map(as_number, listed)] if isinstance(listed, list) else [], float)
    if len(times) == count and np.all(np.diff(times) > 0):
        return times
    per_unit = {"msec": 1e-3, "usec": 1e-6}.get(header.get_xyzt_units()[1], 1)
    stated = as_number(scan.metadata.get("RepetitionTime"))
    return np.arange(count) * (stated or as_number(header["pixdim"][4] * per_unit) or 0)


def compcor(prefix: str, samples: Array, drifts: Array, sound: Array) -> dict[str, Array]:
    """The principal components of some voxels' high-passed series. They are 0 unless ``sound``.

    References
    ----------
    Behzadi Y, et al. (2007). A component based noise correction method (CompCor) for BOLD and
    perfusion based fMRI. NeuroImage 37, 90-101.
    """
    basis, series = np.linalg.qr(drifts[sound])[0], samples[sound].astype(float)
    series -= basis @ (basis.T @ series)
    series /= series.std(axis=0) + 1e-9 * np.abs(samples).max() + 1e-30
    # The smaller of the two Gram matrices keeps the cost in proportion to a long run's length.
    is_long = len(series) > series.shape[1]
    gram = series.T @ series if is_long else series @ series.T
    variances, vectors = (each[..., ::-1] for each in np.linalg.eigh(gram))
    count = np.searchsorted(variances.cumsum(), COMPCOR_VARIANCE * variances.sum()) + 1
    count = min(
        max(count, MIN_COMPONENTS * (prefix != "a")), np.sum(variances > 1e-3), MAX_COMPONENTS
    )
    vectors = series @ vectors[:, :count] / np.sqrt(variances[:count]) if is_long else vectors
    columns = np.zeros((count, len(sound)))
    columns[:, sound] = [v * np.sign(v[np.abs(v).argmax()]) for v in vectors.T[:count]] or 0
    return {f"{prefix}_comp_cor_{n:02}": column for n, column in enumerate(columns)}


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
    displacement = np.r_[np.nan, changes @ np.repeat([1, head_radius(fit.reference.size)], 3)]
    return with_gaps(fit, displacement)


def rms_deviation(fit: ScanFit) -> Array:
    """In mm: the RMS displacement of a sphere since the volume before, as MCFLIRT's ``rmsd``.

    References
    ----------
    Jenkinson M (1999). Measuring transformation error by RMS deviation. FMRIB report TR99MJ1.
    """
    changes, radius = np.diff(fit.model.native_to_volume, axis=0), head_radius(fit.reference.size)
    turns = np.square(RMSD_RADIUS * radius * changes[:, :3, :3]).sum(axis=(1, 2)) / 5
    shifts = np.square(changes @ np.r_[fit.model.centre, 1]).sum(axis=1)
    return with_gaps(fit, np.r_[np.nan, np.sqrt(turns + shifts)])


def with_gaps(fit: ScanFit, steps: Array) -> Array:
    steps[fit.model.unregistered] = UNREGISTERED_MM
    steps[fit.model.unmeasured] = np.nan
    return steps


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
            np.abs(rows - rows[:, None]) @ np.repeat([1, head_radius(fit.reference.size)], 3)
        )
    return displacement


def motion_confounds(fit: ScanFit) -> dict[str, Array]:
    columns = {DISPLACEMENT: framewise_displacement(fit), "rmsd": rms_deviation(fit)}
    parameters = mcflirt_parameters(fit)
    parameters[fit.model.unmeasured] = np.nan
    if fit.model.transform.within:
        columns[WITHIN] = within_volume_displacement(fit)
    for name, values in zip(PARAMETERS, parameters.T, strict=True):
        columns |= expansions(name, values)
    return columns


def motion_outliers(fit: ScanFit, columns: Mapping[str, Array]) -> Array:
    """The volumes to censor."""
    limit = MAX_DISPLACEMENT_MM * head_radius(fit.reference.size) / HEAD_RADIUS_MM
    moved = np.fmax(columns[DISPLACEMENT], columns.get(WITHIN, 0)) > limit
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
    means = np.array(signal.means["brain"])
    volumes, dummies = np.arange(len(means)), count_non_steady_state(means)
    columns = expansions("global_signal", means)
    tissues = {name: values for name, values in signal.samples.items() if name != "brain"}
    for name in tissues:
        columns |= expansions(name, np.array(signal.means[name]))
    columns |= signal.dvars(sound_volumes(fit)) | motion_confounds(fit)
    drifts = cosines(volume_times(fit.scan), dummies)
    regions = {"a": np.hstack([*tissues.values()])} if tissues else {}
    for name, samples in (regions | tissues).items():
        design = np.c_[(np.ones(len(means)), *drifts.values())]
        columns |= compcor(name[0], samples, design, sound_volumes(fit, means))
    columns |= drifts | spikes("non_steady_state_outlier", volumes < dummies)
    columns |= spikes("motion_outlier", motion_outliers(fit, columns))
    return columns | {"unregistered": 1.0 * np.isin(volumes, fit.model.unregistered)}
