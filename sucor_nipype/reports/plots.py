"""Plots of a run's head motion, eddy currents and outlier slices, as SVG."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..core.space.types import Array
from ..io.motion import DISPLACEMENT, WITHIN
from ..io.record import DiffusionRecord, TargetRecord
from .templating import render

WIDTH, HEIGHT = 900, 80
COLOURS = {"x": "#c2410c", "y": "#15803d", "z": "#1d4ed8", "between volumes": "#333"}
COLOURS |= {"within": "#0891b2", "motion": "#333", "eddy currents": "#7e22ce"}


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


def motion_plot(parameters: Array, confounds: Mapping[str, Array], record: TargetRecord) -> str:
    names = {"between volumes": DISPLACEMENT, "within": WITHIN}
    steps = {words: np.nan_to_num(confounds[n]) for words, n in names.items() if n in confounds}
    panels = [
        panel("Translation (mm)", dict(zip("xyz", parameters.T[:3], strict=True))),
        panel("Rotation (°)", dict(zip("xyz", np.degrees(parameters.T[3:]), strict=True))),
        panel("Framewise displacement (mm)", steps),
    ]
    if record.diffusion:
        found = {
            "motion": record.diffusion.motion_mm,
            "eddy currents": record.diffusion.eddy_current_mm,
        }
        panels.append(
            panel("Mean displacement in the brain (mm)", {k: np.array(v) for k, v in found.items()})
        )
    lost = np.linspace(0, WIDTH, len(parameters))[record.unregistered_volumes]
    sizes = {"width": WIDTH, "height": HEIGHT, "count": len(parameters)}
    return render("motion.svg", panels=panels, colours=COLOURS, lost=lost, **sizes)


def outlier_plot(record: DiffusionRecord) -> str:
    volumes = record.outlier_slices
    sizes = {"width": WIDTH, "height": 2 * HEIGHT, "count": len(volumes), "slices": record.slices}
    return render("outliers.svg", volumes=volumes, **sizes)
