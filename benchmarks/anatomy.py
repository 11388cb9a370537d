"""Fields from one scan and an anatomical image: real heads, and simulated ones."""

from __future__ import annotations

import runpy
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import nibabel as nb

from sucor_nipype import estimate
from sucor_nipype.io.text import read_json
from sucor_nipype.simulation.anatomicals import scan_with_anatomy

from .harness import BIN, DATA, Rows, alternate
from .protocols import median_and_worst

# No constant was chosen on these seeds.
SEEDS, UNDISTORTED_SEEDS = range(1000, 1036), range(1036, 1048)
SYN = {"one_siemens": "1.22 left, in 577 s"}


def real_heads() -> Rows:
    yield [
        "Case",
        "Share left",
        "In the most displaced tenth",
        "Verdict",
        "CPU time",
        "Memory",
        "SyN (recorded)",
    ]
    score = runpy.run_path(str(DATA.parent / "score.py"))["score"]
    for case in sorted((DATA / "anatomy").glob("one_*")):
        inputs = case / "epi.nii.gz", "--anatomy", case / "T1w.nii.gz"
        command = [BIN / "sucor-estimate", *inputs, "-o", "out", "--nthreads", 1]
        (cost,) = alternate({"sucor": command}, 3).values()
        shares = score(case, nb.load("out/fieldmap.nii.gz").get_fdata()).values()
        status = read_json(Path("out/sucor.json"))["Status"]
        costs = f"{cost.cpu:.1f} s", f"{cost.megabytes:.0f} MB", SYN.get(case.name, "")
        yield [f"`{case.name}`", *(f"{share:.2f}" for share in shares), status, *costs]


def one_draw(seed: int) -> tuple[str, float, bool]:
    case = scan_with_anatomy(seed, distorted=seed in SEEDS)
    scan, anatomy = case.images
    result = estimate([scan], case.directions, case.readout_times, anatomy=anatomy)
    field, passed = result.fieldmap.get_fdata(), result.sidecar["Status"] == "pass"
    if seed in SEEDS:
        return case.kind.replace(" ", " echo, "), case.left_beyond_constant(field), passed
    return "undistorted: mean shift in mm", case.error(field) * case.mm_per_hz, passed


def simulated_heads() -> Rows:
    yield ["Scan and anatomy", "Share left: median, worst", "Pass"]
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        draws = list(pool.map(one_draw, [*SEEDS, *UNDISTORTED_SEEDS]))
    kinds = {kind: [d for d in draws if d[0] == kind] for kind in sorted({d[0] for d in draws})}
    for kind, found in ({"all distorted": draws[: len(SEEDS)]} | kinds).items():
        _, shares, passed = zip(*found, strict=True)
        yield [kind, median_and_worst(shares, 2), f"{sum(passed)} of {len(found)}"]
