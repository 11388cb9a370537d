"""Draw the manual's pictures from a demo's folder: python -m benchmarks.picture sucor-demo"""

from __future__ import annotations

import re
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import nibabel as nb
import numpy as np
from matplotlib.figure import Figure

from sucor_nipype import estimate
from sucor_nipype.workflows import init_subject_wf

from .harness import ROOT

SUBJECTS = {
    "Spin echo": ("sub-demo/fmap/*_epi.nii.gz", "truth_hz.nii.gz", 0.05),
    "Gradient echo": ("sub-gradient/func/*_bold.nii.gz", "truth_gradient_hz.nii.gz", 0.04),
}
TITLES = ("AP", "PA", "Corrected", "True field, ±100 Hz", "Transport alone", "SuCor")


def draw_demo(demo: Path) -> None:
    figure = Figure(figsize=(12, 3.5), facecolor="black", layout="constrained")
    for row, (echo, (pattern, truth, readout)) in zip(
        figure.subplots(2, 6), SUBJECTS.items(), strict=True
    ):
        pair = [nb.load(path) for path in sorted((demo / "bids").glob(pattern))]
        refined, ot = (estimate(pair, ["j-", "j"], readout, method=m) for m in ("refined", "ot"))
        brain = refined.mask.get_fdata() > 0
        images = *pair, refined.corrected, nb.load(demo / truth), ot.fieldmap, refined.fieldmap
        for number, (axes, image) in enumerate(zip(row, images, strict=True)):
            data, style = image.get_fdata().squeeze(), {"cmap": "gray", "vmin": 0, "vmax": 1600}
            if number >= 3:
                data = np.where(brain, data, np.nan)
                style = {"cmap": "RdBu_r", "vmin": -100, "vmax": 100}
            axes.imshow(
                data[len(data) // 2 - 3].T, origin="lower", interpolation="spline16", **style
            )
            axes.set_title(f"{echo}: " * (not number) + TITLES[number], color="white", size=11)
            axes.set_axis_off()
    figure.savefig(ROOT / "docs/demo.png", dpi=90)


def draw_graph(demo: Path) -> None:
    """The BIDS-App's graph for one field, by Graphviz."""
    with TemporaryDirectory() as folder:
        subject = init_subject_wf(demo / "bids", Path(folder, "out"), "demo")
        workflow = subject.get_node("pepolar")
        workflow.base_dir = folder
        dot = Path(workflow.write_graph(graph2use="hierarchical", format="dot", simple_form=False))
        style = "-Grankdir=LR", "-Glabel=", "-Nshape=box", "-Nstyle=rounded", "-Nfontname=sans"
        text = dot.read_text().replace(f'label="{workflow.name}";', "")
        text = re.sub(r'label="[\w-]+\.(\w+)[\w.]*"', r'label="\1"', text)  # the interface's name
        command = ["dot", "-Tsvg", *style, "-o", ROOT / "docs/graph.svg"]
        subprocess.run(command, input=text, text=True, check=True)


if __name__ == "__main__":
    draw_demo(Path(sys.argv[1]))
    draw_graph(Path(sys.argv[1]))
