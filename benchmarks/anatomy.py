"""Fieldmap-less correction and brain masks: real heads, and simulated ones."""

from __future__ import annotations

import runpy
from functools import cache
from itertools import product
from pathlib import Path

import nibabel as nb
import numpy as np

from sucor_nipype import apply, estimate
from sucor_nipype.core.space.image import Image
from sucor_nipype.core.tissue.masking import analysis_mask
from sucor_nipype.core.tissue.statistics import diameter
from sucor_nipype.io.text import read_json
from sucor_nipype.simulation.anatomicals import posed, scan_with_anatomy, with_harder_anatomy
from sucor_nipype.simulation.cases import Case

from .harness import BIN, DATA, Rows, alternate, count, in_parallel, median_and_worst

# No constant was chosen on these seeds.
SEEDS, UNDISTORTED_SEEDS, POSES = range(1000, 1036), range(1036, 1048), range(1000, 1010)


def one_pose(draw: tuple[Path, int]) -> float:
    case, seed = draw
    keys, t1w = read_json(case / "epi.json"), nb.load(case / "T1w.nii.gz")
    encoding = [keys["PhaseEncodingDirection"]], keys["TotalReadoutTime"]
    anatomy = posed(t1w, np.random.default_rng(seed))
    field = estimate([nb.load(case / "epi.nii.gz")], *encoding, anatomy=anatomy).fieldmap
    return runpy.run_path(str(DATA.parent / "score.py"))["score"](case, field.get_fdata())["left"]


def real_heads() -> Rows:
    yield [
        *("Case", "Share left", "Worst of ten poses", "Over 2 mm off (%): predicted, true"),
        *("Status", "CPU time", "Memory"),
    ]
    score = runpy.run_path(str(DATA.parent / "score.py"))["score"]
    for case in sorted((DATA / "anatomy").glob("one_*")):
        inputs = case / "epi.nii.gz", "--anatomy", case / "T1w.nii.gz"
        command = [BIN / "sucor-estimate", *inputs, "-o", "out", "--nthreads", 1]
        (cost,) = alternate({"sucor": command}, 1).values()
        field, record = nb.load("out/fieldmap.nii.gz"), read_json(Path("out/sucor.json"))
        error = field.get_fdata() - nb.load(case / "reference_hz.nii.gz").get_fdata()
        error, (scan,) = error[nb.load(case / "mask.nii.gz").get_fdata() > 0], record["Scans"]
        voxel = field.header.get_zooms()["ijk".index(scan["PhaseEncodingDirection"][0])]
        true = 100 * np.mean(
            np.abs(error - np.median(error)) * voxel * scan["TotalReadoutTime"] > 2
        )
        yield [
            f"`{case.name}`",
            f"{score(case, field.get_fdata())['left']:.2f}",
            f"{max(in_parallel(one_pose, product([case], POSES))):.2f}",
            f"{record['Measures']['MisplacedPercent']:.1f}, {true:.1f}",
            *(record["Status"], f"{cost.cpu:.1f} s", f"{cost.megabytes:.0f} MB"),
        ]


def mask_scores(case: Case) -> tuple[float, float]:
    """Of the scan, corrected by its true field: the share of the brain in its mask, and Dice."""
    field = nb.Nifti1Image(case.truth, case.images[0].affine)
    corrected = apply(case.images[0], field, case.directions[0], case.readout_times[0])
    image = Image(corrected.get_fdata(dtype=np.float32), field.affine)
    mask = analysis_mask(image, case.truth, diameter(image))
    shared, brain = np.count_nonzero(mask & case.region), np.count_nonzero(case.region)
    return shared / brain, 2 * shared / (mask.sum() + brain)


def one_draw(seed: int) -> tuple[str, float, bool, tuple[float, float]]:
    case = with_harder_anatomy(scan_with_anatomy(seed, distorted=seed in SEEDS), seed)
    scan, anatomy = case.images
    result = estimate([scan], case.directions, case.readout_times, anatomy=anatomy)
    field, rest = result.fieldmap.get_fdata(), (not result.sidecar["Flags"], mask_scores(case))
    if seed in SEEDS:
        return case.kind.replace(" ", " echo, "), case.left_beyond_constant(field), *rest
    return "undistorted: mean shift in mm", case.error(field) * case.mm_per_hz, *rest


@cache
def draws() -> list[tuple[str, float, bool, tuple[float, float]]]:
    return in_parallel(one_draw, [*SEEDS, *UNDISTORTED_SEEDS])


def simulated_heads() -> Rows:
    yield ["Scan and anatomy", "Share left", "Pass"]
    kinds = {kind: [d for d in draws() if d[0] == kind] for kind in sorted({d[0] for d in draws()})}
    for kind, found in ({"all distorted": draws()[: len(SEEDS)]} | kinds).items():
        _, shares, passed, _ = zip(*found, strict=True)
        yield [kind, median_and_worst(shares), count(passed)]


def masks() -> Rows:
    yield ["Scan", "Share of the brain held", "Dice"]
    for echo in "spin echo", "gradient echo":
        scores = np.transpose([draw[3] for draw in draws() if draw[0].startswith(echo)])
        yield [echo, *(f"{np.median(row):.3f}, {row.min():.3f}" for row in scores)]
