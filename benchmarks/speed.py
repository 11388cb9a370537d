"""Time and memory of one estimate and of one correction."""

from __future__ import annotations

import sys
import time
from pathlib import Path

import nibabel as nb
import numpy as np

from sucor_nipype import estimate
from sucor_nipype.demo.head import simulated_head
from sucor_nipype.demo.scanner import Scanner, with_noise
from sucor_nipype.interfaces import SuCor
from sucor_nipype.io.nifti import header_like, write_volumes

from .accuracy import Rows
from .harness import BIN, CASES, Cost, load_case, measure, peers, scan_paths

METHODS = ("refined", "ot")
# It prints the time of the interface alone, so sdcflows' slow imports do not count against it.
SDCFLOWS = """
import sys, time
from sdcflows.interfaces.bspline import ApplyCoeffsField
scan, coefficients, seconds = sys.argv[1:]
start = time.perf_counter()
ApplyCoeffsField(
    in_data=scan, in_coeff=coefficients, pe_dir="j", ro_time=float(seconds), jacobian=True,
    num_threads=1,
).run()
open("seconds.txt", "w").write(str(time.perf_counter() - start))
"""


def estimating(*arguments: object, repeats: int = 3) -> Cost:
    return measure(
        BIN / "sucor-estimate", *arguments, "-o", "estimate", "--nthreads", 1, repeats=repeats
    )


def speed(pyhysco: Path) -> Rows:
    yield ["Case", "PyHySCO", "`refined`", "Ratio", "`ot`", "Ratio", "TOPUP (recorded)"]
    for case in CASES:
        axis = "ijk".index(load_case(case)[1][0][0]) + 1
        peer = measure(pyhysco, *scan_paths(case), axis, "--output_dir", Path("pyhysco").absolute())
        row: list[object] = [f"`{case}`", f"{peer.user:.1f} s, {peer.megabytes:.0f} MB"]
        for method in METHODS:
            ours = estimating(*scan_paths(case), "--method", method)
            row += [f"{ours.user:.2f} s, {ours.megabytes:.0f} MB", f"{peer.user / ours.user:.1f}"]
        topup = peers()[case]["topup"]
        yield [*row, f"{topup['user_s']:.0f} s, {topup['peak_mb']} MB"]


def threads() -> Rows:
    yield ["Method", "One thread", "Two threads", "Gain", "Largest difference"]
    images, *encoding = load_case("sim_hcp")
    images = [nb.Nifti1Image(image.get_fdata(dtype=np.float32), image.affine) for image in images]
    for method in METHODS:
        seconds, fields = {1: [], 2: []}, {}
        for count in (1, 2) * 21:
            start = time.perf_counter()
            fields[count] = estimate(images, *encoding, method=method, nthreads=count).fieldmap
            seconds[count].append(time.perf_counter() - start)
        one, two = np.median(seconds[1]), np.median(seconds[2])
        difference = np.abs(fields[1].get_fdata() - fields[2].get_fdata()).max()
        yield [
            f"`{method}`",
            f"{one:.2f} s",
            f"{two:.2f} s",
            f"{one / two:.2f}",
            f"{difference:g} Hz",
        ]


def growth() -> Rows:
    yield [
        "Voxels",
        "Size",
        *(f"`{method}` {what}" for method in METHODS for what in ("time", "memory")),
    ]
    generator, previous = np.random.default_rng(0), {}
    for voxel in 3.6 / 10 ** (np.arange(3) / 3):
        scanner = Scanner(
            simulated_head(), tuple(round(mm / voxel) for mm in (190, 225, 155)), voxel
        )
        for name, code in ("pos", "j"), ("neg", "j-"):
            volume = with_noise(scanner.distorted(code, 0.05 * 3 / voxel), 30, generator)
            nb.save(nb.Nifti1Image(volume.astype(np.int16), scanner.affine), f"{name}.nii.gz")
        row: list[object] = [f"{np.prod(scanner.shape):,}", f"{voxel:.2f} mm"]
        for method in METHODS:
            encoding = "--pe-dir", "j", "j-", "--readout-time", 0.05 * 3 / voxel
            cost = estimating("pos.nii.gz", "neg.nii.gz", *encoding, "--method", method)
            row += [f"{cost.user:.2f} s", f"{cost.megabytes:.0f} MB"]
            if last := previous.get(method):
                row[-2:] = (
                    f"{row[-2]} (×{cost.user / last.user:.1f})",
                    f"{row[-1]} (×{cost.megabytes / last.megabytes:.1f})",
                )
            previous[method] = cost
        yield row


def applying() -> Rows:
    yield ["Volumes", "`sucor-apply`", "`ApplyCoeffsField`", "Ratio"]
    (image, _), _, (seconds, _) = load_case("siemens")
    field = SuCor(in_files=scan_paths("siemens")).run().outputs
    generator, data = np.random.default_rng(0), image.get_fdata()
    for count in (30, 300, 3000):
        volumes = (np.abs(generator.normal(data, 10)) for _ in range(count))
        write_volumes(
            Path("series.nii.gz"), header_like(image, (*image.shape, count), np.int16), volumes
        )
        arguments = (
            "--fieldmap",
            field.out_fieldmap,
            "--pe-dir",
            "j",
            "--readout-time",
            seconds,
            "--nthreads",
            1,
        )
        ours = measure(
            BIN / "sucor-apply", "series.nii.gz", *arguments, "-o", "corrected_series.nii.gz"
        )
        row = [count, f"{ours.wall:.1f} s, {ours.megabytes:.0f} MB", "", ""]
        if count <= 300:
            peer = measure(
                sys.executable, "-c", SDCFLOWS, "series.nii.gz", field.out_coeff, seconds
            )
            inside = float(Path("seconds.txt").read_text())
            row[2:] = f"{inside:.1f} s, {peer.megabytes:.0f} MB", f"{inside / ours.wall:.1f}"
        yield row
