"""The error that a field is likely to leave, place by place.

The weights were fitted to the true errors of simulated pairs.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..core.space.columns import steepness
from ..core.space.types import Array
from .comparison import PairComparison

MISPLACED_MM = 2.0
# Of the gap to the coarse fit, and of the usual displacement, where support is poor.
UNSETTLED, UNSUPPORTED = 0.2, 0.24
# In the object's diameters, for a slope of 1. Peaks are cut short where signal piles up, and are
# only inferred where it has faded.
PILED, FADED = 0.0034, 0.0094
# Of the usual displacement: where signal fades and shows no detail, and where a scan has none.
FEATURELESS, UNMEASURED = 0.55, 0.45
# Of a gradient-echo map's noise; and, in diameters, how far off its field lies, and more if dark.
MAP_NOISE, MAP_OFFSET, MAP_DARK = 0.1, 0.004, 0.01
# From this attenuation on, brightness alone no longer shows a displacement.
FULL_ATTENUATION = 0.4


@dataclass(frozen=True)
class ErrorModel:
    """Each voxel's error is log-logistic, with a ``median`` in mm and a ``sharpness``."""

    median: Array
    sharpness: float

    @property
    def mean(self) -> Array:
        return self.median / np.float32(np.sinc(1 / self.sharpness))

    @property
    def misplaced(self) -> Array:
        """The chance that each voxel is over `MISPLACED_MM` off."""
        odds = (self.median.clip(0, 1e3) / MISPLACED_MM) ** self.sharpness
        return odds / (1 + odds)


def transport_error(pair_qc: PairComparison, usual: float, gap: Array) -> ErrorModel:
    """Transport's error dwarfs that of the coarse fit, so the gap between them is the error."""
    unmeasured = pair_qc.local_mean(1 - pair_qc.measured.clip(0, 1), 2)
    return ErrorModel(gap + usual * UNMEASURED * unmeasured, 6)


def fieldmapless_error(shift: Array) -> ErrorModel:
    """From the local mean of the displacement, of which such a fit misses a steady share.

    Simulated heads are easier than real ones, so the share is that of four real heads.
    """
    return ErrorModel(0.05 + 0.3 * shift, 1.8)


def phase_error(slope: Array, support: Array, noise: float) -> ErrorModel:
    """A map errs by its ``noise`` in mm, and where the displacement is steep: most where it is
    dark too. ``slope`` is in mm across the object."""
    return ErrorModel(
        MAP_NOISE * noise + slope * (MAP_OFFSET + MAP_DARK * (1 - support / 100)), 2.5
    )


def refinement_error(
    pair_qc: PairComparison,
    shift: Array,
    usual: float,
    gap: Array,
    support: Array,
    attenuation: float,
) -> ErrorModel:
    """``shift`` is the displacement, ``usual`` its mean size, and ``gap`` to the coarse fit."""
    around, poor = pair_qc.local_mean, 1 - support / 100
    steep, fading = steepness(shift, pair_qc.zooms), min(attenuation / FULL_ATTENUATION, 1)
    dark = np.clip(1 - (pair_qc.first + pair_qc.second) / 2, 0, 1)
    peaks = (1 - fading) * PILED * np.square(around(steep, 2))
    peaks += fading * FADED * around(steep * dark, 2)
    guessed = FEATURELESS * fading * pair_qc.featureless()
    guessed += UNMEASURED * (1 - pair_qc.measured.clip(0, 1))
    median = UNSETTLED * around(gap, 1.5) * poor + pair_qc.size * peaks
    median += usual * (
        UNSUPPORTED * np.square(around(poor, 2)) + around(guessed.astype(np.float32), 2)
    )
    return ErrorModel(median, 2.5)
