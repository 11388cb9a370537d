"""Draw docs/demo.png from the folder of a demo run: python -m benchmarks.picture sucor-demo"""

from __future__ import annotations

import sys
from pathlib import Path

import nibabel as nb
import numpy as np
from matplotlib.figure import Figure

from .harness import ROOT

SAGITTAL = np.s_[37, :, :]


def draw(demo: Path) -> None:
    raw, out = demo / "bids/sub-demo/fmap", demo / "derivatives/sub-demo/fmap"
    grey = {"cmap": "gray", "vmin": 0, "vmax": 1600}
    panels = {
        "Before: AP": (raw / "sub-demo_dir-AP_epi.nii.gz", grey),
        "Before: PA": (raw / "sub-demo_dir-PA_epi.nii.gz", grey),
        "After": (next(out.glob("*desc-epi_fieldmap.nii.gz")), grey),
        "Field, -100 to 100 Hz": (
            next(out.glob("*desc-preproc_fieldmap.nii.gz")),
            {"cmap": "RdBu_r", "vmin": -100, "vmax": 100},
        ),
    }
    brain = nb.load(next(out.glob("*mask.nii.gz"))).get_fdata() > 0
    figure = Figure(figsize=(10, 2.1), facecolor="black", layout="constrained")
    for axes, (title, (path, style)) in zip(figure.subplots(1, 4), panels.items(), strict=True):
        data = nb.load(path).get_fdata()
        data = data if style is grey else np.where(brain, data, np.nan)
        axes.imshow(data[SAGITTAL].T, origin="lower", interpolation="spline16", **style)
        axes.set_title(title, color="white")
        axes.set_axis_off()
    figure.savefig(ROOT / "docs/demo.png", dpi=100)


if __name__ == "__main__":
    draw(Path(sys.argv[1]))
