"""Plots of a run's head motion, eddy currents and outlier slices, as SVG."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ..core.space.types import Array
from ..core.tissue.statistics import MAD_TO_SIGMA
from ..io.motion import DISPLACEMENT, WITHIN
from ..io.record import DiffusionRecord, TargetRecord
from .figures import as_jpeg
from .templating import render

WIDTH, HEIGHT = 900, 80
COLOURS = {"x": "#c2410c", "y": "#15803d", "z": "#1d4ed8", "between volumes": "#333"}
COLOURS |= {
    "within": "#0891b2",
    "motion": "#333",
    "eddy currents": "#7e22ce",
    "standardised": "#333",
}
CARPET = {"brain": ("Brain", 200), "white_matter": ("White", 50), "csf": ("CSF", 25)}


@dataclass(frozen=True)
class Panel:
    title: str
    low: float
    high: float
    lines: dict[str, str]


def panel(title: str, series: dict[str, Array]) -> Panel:
    """A still run is drawn on a scale of 0.5, so that it looks still."""
    high = float(np.ceil(2 * max(np.abs(values).max() for values in series.values()) + 1e-9) / 2)
    low, lines = -high if "x" in series else 0, {}
    for name, values in series.items():
        points = np.linspace(0, WIDTH, len(values)), HEIGHT * (high - values) / (high - low)
        lines[name] = " ".join(f"{x:.1f},{y:.1f}" for x, y in zip(*points, strict=True))
    return Panel(title, low + 0.0, high, lines)


def displacement_panel(confounds: Mapping[str, Array]) -> Panel:
    names = {"between volumes": DISPLACEMENT, "within": WITHIN}
    steps = {words: np.nan_to_num(confounds[n]) for words, n in names.items() if n in confounds}
    return panel("Framewise displacement (mm)", steps)


def time_plot(panels: list[Panel], record: TargetRecord, carpet: Sequence[object] = ()) -> str:
    lost = np.linspace(0, WIDTH, record.volumes or 0)[record.unregistered_volumes]
    sizes = {"width": WIDTH, "height": HEIGHT, "count": record.volumes}
    return render("motion.svg", panels=panels, colours=COLOURS, lost=lost, carpet=carpet, **sizes)


def carpet_plot(
    samples: Mapping[str, Array], confounds: Mapping[str, Array], record: TargetRecord
) -> str:
    """A row for each of some voxels, from the top of the head down, in its own standard deviations.

    References
    ----------
    Power JD (2017). A simple but useful way to assess fMRI scan qualities. NeuroImage 154, 150-158.
    """
    bands = []
    for name, series in samples.items():
        words, rows = CARPET[name]
        shown = series[:: len(series) // (2 * WIDTH) + 1, :: -(series.shape[1] // rows + 1)].T
        gaps = shown - np.median(shown, axis=1, keepdims=True)
        scale = MAD_TO_SIGMA * np.median(np.abs(gaps), axis=1, keepdims=True) + 1e-20
        bands.append((words, rows, as_jpeg((128 + 45 * gaps / scale).clip(0, 255)[..., None])))
    dvars = panel("DVARS", {"standardised": np.nan_to_num(confounds["std_dvars"])})
    return time_plot([displacement_panel(confounds), dvars], record, bands)


def motion_plot(parameters: Array, confounds: Mapping[str, Array], record: TargetRecord) -> str:
    panels = [
        panel("Translation (mm)", dict(zip("xyz", parameters.T[:3], strict=True))),
        panel("Rotation (°)", dict(zip("xyz", np.degrees(parameters.T[3:]), strict=True))),
    ]
    if record.diffusion:
        panels.append(displacement_panel(confounds))
        found = {
            "motion": record.diffusion.motion_mm,
            "eddy currents": record.diffusion.eddy_current_mm,
        }
        panels.append(
            panel("Mean displacement in the brain (mm)", {k: np.array(v) for k, v in found.items()})
        )
    return time_plot(panels, record)


def outlier_plot(record: DiffusionRecord) -> str:
    volumes = record.outlier_slices
    sizes = {"width": WIDTH, "height": 2 * HEIGHT, "count": len(volumes), "slices": record.slices}
    return render("outliers.svg", volumes=volumes, **sizes)
