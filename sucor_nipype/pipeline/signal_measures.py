"""Which of a run's volumes may be compared, and the measures of its signal that follow."""

from __future__ import annotations

import numpy as np

from ..core.space.types import Array
from ..io.kinds import Kind
from ..motion.bold.series import contrasts_of
from ..motion.reference import count_non_steady_state
from ..qc.signal import SignalStatistics
from .scan_fit import ScanFit

# In log b: the width of what counts as one shell.
SHELL = 0.1


def sound_volumes(fit: ScanFit, means: Array | None = None) -> Array:
    """Those that could be registered; given their ``means``, less any before the steady state."""
    volumes = np.arange(fit.scan.series.count)
    sound = ~np.isin(volumes, fit.model.unregistered)
    sound &= volumes >= (0 if means is None else count_non_steady_state(means))
    return sound if sound.any() else ~sound


def like_reference(fit: ScanFit) -> Array:
    """The volumes of a time series that have the contrast of its reference."""
    contrasts = contrasts_of(fit.reference)
    return np.array([each == contrasts[fit.reference.candidates[0]] for each in contrasts])


def difference_weights(fit: ScanFit) -> Array | None:
    """Those that make an ASL series' mean difference of its volumes."""
    types, sound = np.array(fit.scan.content.volume_types or [""]), sound_volumes(fit)
    control, label, deltam = ((types == name) & sound for name in ("control", "label", "deltam"))
    if control.any() and label.any():
        return control / control.sum() - label / label.sum()
    return deltam / deltam.sum() if deltam.any() else None


def signal_measures(fit: ScanFit, signal: SignalStatistics) -> dict[str, float | None]:
    """By their names in the record."""
    scan, means = fit.scan, np.array(signal.means["brain"])
    if scan.content.kind is not Kind.MAGNITUDE:
        return {}
    if fit.model.outliers and scan.bvecs is not None:
        bvals = fit.model.outliers.bvals
        shells = np.rint(np.log1p(bvals) / SHELL)
        return {
            "neighbour_correlation": signal.neighbour_correlation(
                bvals, scan.bvecs[:, scan.indices]
            ),
            "instability_percent": signal.instability(shells == np.unique(shells)[:, None]),
        }
    alike, weights = like_reference(fit) & sound_volumes(fit, means), difference_weights(fit)
    found = {"tsnr": signal.temporal_snr(alike), "instability_percent": signal.instability([alike])}
    if weights is not None and alike.any() and means[alike].mean():
        found["mean_difference_percent"] = 100 * float(weights @ means / means[alike].mean())
    return found
