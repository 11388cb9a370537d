"""Draw the manual's pictures from a demo's folder: python -m benchmarks.picture sucor-demo"""

from __future__ import annotations

import re
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import nibabel as nb
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.ndimage import distance_transform_edt

from sucor_nipype import apply, estimate
from sucor_nipype.core.space.types import Array
from sucor_nipype.io.text import read_json
from sucor_nipype.simulation.nods import restless_runs
from sucor_nipype.workflows import init_subject_wf

from .harness import ROOT

SUBJECTS = {
    "Spin echo": ("sub-demo/fmap/*_epi.nii.gz", "truth_hz.nii.gz", 0.05),
    "Gradient echo": ("sub-gradient/func/*_bold.nii.gz", "truth_gradient_hz.nii.gz", 0.04),
}
TITLES = ("AP", "PA", "Corrected", "True field, ±100 Hz", "Transport alone", "SuCor")


def show(axes: Axes, plane: Array, title: str, **style: object) -> None:
    axes.imshow(plane.T, origin="lower", interpolation="spline16", **style)
    axes.set_title(title, color="white", size=11)
    axes.set_axis_off()
    axes.set_anchor("N")


def fractional_anisotropy(signal: Array, bvals: Array, bvecs: Array) -> Array:
    """By a log-linear tensor fit, with the volumes along the last axis."""
    products = -bvals * (bvecs[:, None] * bvecs).reshape(9, -1)
    fit = np.log(signal.clip(1)) @ np.linalg.pinv(np.vstack([products, np.ones_like(bvals)]))
    values = np.linalg.eigvalsh(fit[..., :9].reshape(*fit.shape[:-1], 3, 3))
    return np.sqrt(4.5 * values.var(axis=-1) / (np.square(values).sum(axis=-1) + 1e-20))


def draw_diffusion(row: Array, demo: Path) -> None:
    raw, done = demo / "bids/sub-dwi/dwi/sub-dwi_dwi", demo / "derivatives/sub-dwi"
    final, keys = done / "dwi/sub-dwi_desc-preproc_dwi", read_json(Path(f"{raw}.json"))
    field, mask = (
        nb.load(*done.glob(name)) for name in ("fmap/*preproc_fieldmap.nii.gz", "dwi/*mask.nii.gz")
    )
    series = nb.load(f"{raw}.nii.gz")
    unwarped = apply(series, field, keys["PhaseEncodingDirection"], keys["TotalReadoutTime"])
    record = read_json(*done.glob("fmap/*preproc_fieldmap.json"))
    spoilt = np.argmax([*map(len, record["Targets"][0]["Diffusion"]["OutlierSlices"])])
    stages = {
        "raw": (series, raw),
        "field only": (unwarped, raw),
        "--realign": (nb.load(f"{final}.nii.gz"), final),
    }
    height, top = mask.shape[2] // 2, np.percentile(series.dataobj[..., spoilt], 99)
    for left, right, (title, (image, base)) in zip(row[:3], row[3:], stages.items(), strict=True):
        data, tables = image.get_fdata(), (np.loadtxt(f"{base}.{n}") for n in ("bval", "bvec"))
        show(left, data[len(data) // 2 - 3, ..., spoilt], f"DWI: {title}", cmap="gray", vmax=top)
        fa = fractional_anisotropy(data[:, :, height], *tables) * mask.dataobj[:, :, height]
        show(right, fa[:, 4:-4], f"FA: {title}", cmap="gray", vmax=0.9)


def draw_demo(demo: Path) -> None:
    figure = Figure(figsize=(12, 5.6), facecolor="black", layout="constrained")
    *rows, last = figure.subplots(3, 6, height_ratios=(1, 1, 1.25))
    draw_diffusion(last, demo)
    for row, (echo, (pattern, truth, readout)) in zip(rows, SUBJECTS.items(), strict=True):
        pair = [nb.load(path) for path in sorted((demo / "bids").glob(pattern))]
        refined, ot = (estimate(pair, ["j-", "j"], readout, method=m) for m in ("refined", "ot"))
        brain = refined.mask.get_fdata() > 0
        images = *pair, refined.corrected, nb.load(demo / truth), ot.fieldmap, refined.fieldmap
        for number, (axes, image) in enumerate(zip(row, images, strict=True)):
            data, style = image.get_fdata().squeeze(), {"cmap": "gray", "vmin": 0, "vmax": 1600}
            if number >= 3:
                data = np.where(brain, data, np.nan)
                style = {"cmap": "RdBu_r", "vmin": -100, "vmax": 100}
            title = f"{echo}: " * (not number) + TITLES[number]
            show(axes, data[len(data) // 2 - 3], title, **style)
    figure.savefig(ROOT / "docs/demo.png", dpi=90)


def draw_torn() -> None:
    """The most torn volume of a simulated run."""
    case = restless_runs(1003)["jerks"]
    keys, affine = case.metadata, case.series.affine
    # Outside the brain the true field is rougher than any estimate, so it is carried on from there.
    nearest = distance_transform_edt(~case.brain, return_distances=False, return_indices=True)
    field = nb.Nifti1Image(case.field[tuple(nearest)], affine)
    setting = field, keys["PhaseEncodingDirection"], keys["TotalReadoutTime"]
    stages = {
        "As acquired": case.series,
        "One pose for the volume": apply(case.series, *setting, realign=True),
        "One for each excitation": apply(case.series, *setting, realign=True, metadata=keys),
        "The head at rest": apply(nb.Nifti1Image(case.still, affine), *setting),
    }
    index = np.ptp(case.poses[..., 0], axis=1).argmax()
    figure = Figure(figsize=(12, 2.4), facecolor="black", layout="constrained")
    for axes, (title, image) in zip(figure.subplots(1, 4), stages.items(), strict=True):
        plane = image.dataobj[image.shape[0] // 2 - 3, ..., index]
        show(axes, plane, title, cmap="gray", vmin=0, vmax=np.percentile(case.still, 99.5))
    figure.savefig(ROOT / "docs/torn.png", dpi=90)


def draw_graph(demo: Path) -> None:
    """The BIDS-App's graph for one subject, by Graphviz."""
    with TemporaryDirectory() as folder:
        workflow = init_subject_wf(demo / "bids", Path(folder, "out"), "demo")
        workflow.base_dir = folder
        dot = Path(workflow.write_graph(graph2use="hierarchical", format="dot", simple_form=False))
        style = "-Grankdir=LR", "-Glabel=", "-Nshape=box", "-Nstyle=rounded", "-Nfontname=sans"
        text = dot.read_text().replace(f'label="{workflow.name}";', "")
        text = re.sub(r'label="\w+\.(\w+)[\w.]*"', r'label="\1"', text)  # the interface's name
        text = text.replace("IdentityInterface", "outputnode")
        command = ["dot", "-Tsvg", *style, "-o", ROOT / "docs/graph.svg"]
        subprocess.run(command, input=f"strict {text}", text=True, check=True)


if __name__ == "__main__":
    draw_demo(Path(sys.argv[1]))
    draw_torn()
    draw_graph(Path(sys.argv[1]))
