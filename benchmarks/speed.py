"""Time and memory of one estimate and of one correction."""

from __future__ import annotations

import sys
import time
from pathlib import Path

import nibabel as nb
import numpy as np

from sucor_nipype import estimate
from sucor_nipype.core import parallel
from sucor_nipype.io.nifti import header_like, write_volumes
from sucor_nipype.simulation import phantoms
from sucor_nipype.simulation.kspace import Protocol, Session

from .harness import (
    BIN,
    DATA,
    LAST_RELEASE,
    Command,
    Cost,
    Rows,
    alternate,
    load_case,
    peers,
    released,
    run,
    scan_paths,
)

CASES = ("siemens", "canon", "ge", "phys_se", "sim_hcp", "phys_hcp")
METHODS = ("refined", "ot")
# What any such command must do: start, import, read the pair, and write as many bytes as ours.
FLOOR = """
import sys, nibabel as nb, numpy as np
from isal import igzip
volumes = [np.asfortranarray(nb.load(name).dataobj, np.float32) for name in sys.argv[1:]]
for number, data in enumerate([*volumes, *((v > v.mean()).astype(np.uint8) for v in volumes)]):
    with igzip.open(f"out/{number}.gz", "wb", 1) as file:
        file.write(data.tobytes("F"))
"""


def estimating(method: str, *arguments: object) -> Command:
    return [BIN / "sucor-estimate", *arguments, "-o", "out", "--nthreads", 1, "--method", method]


def speed(pyhysco: str) -> Rows:
    yield [
        *("Case", "Floor", "PyHySCO"),
        *(title for method in METHODS for title in (f"`{method}`", "Lead")),
        "TOPUP (recorded)",
    ]
    for case in CASES:
        paths, axis = scan_paths(case), "ijk".index(load_case(case)[1][0][0]) + 1
        commands = {method: estimating(method, *paths) for method in METHODS} | {
            "floor": [sys.executable, "-c", FLOOR, *paths],
            "peer": [pyhysco, *paths, axis, "--output_dir", f"{Path('out').absolute()}/"],
        }
        costs = alternate(commands, 1 if "hcp" in case else 3)  # PyHySCO takes minutes there
        floor, peer = costs["floor"].cpu, costs["peer"]

        def shown(seconds: float, cost: Cost, floor: float = floor) -> str:
            return f"{seconds:.2f} s ({seconds / floor:.1f} floors), {cost.megabytes:.0f} MB"

        row: list[object] = [f"`{case}`", f"{floor:.2f} s", shown(peer.user, peer)]
        for ours in (costs[method] for method in METHODS):
            row += [shown(ours.cpu, ours), f"{peer.user / ours.cpu:.1f}"]
        yield [
            *row,
            f"{topup['user_s']:.0f} s" if (topup := peers().get(case, {}).get("topup")) else "",
        ]


def beside_release() -> Rows:
    yield ["Case", "`sucor-estimate`", f"Release {LAST_RELEASE}", "Ratio"]
    for case in sorted(path.name for path in (DATA / "pairs").iterdir()):
        now = estimating("refined", *scan_paths(case))
        costs = alternate({"now": now, "release": [*released("sucor-estimate"), *now[1:]]}, 3)
        ours, theirs = (cost.cpu for cost in costs.values())
        yield [f"`{case}`", f"{ours:.2f} s", f"{theirs:.2f} s", f"{ours / theirs:.2f}"]


def parallel_gain() -> float:
    """What a second thread gives just now on work that shares nothing. At best, 2."""
    matrix, seconds = np.ones((400, 400), np.float32), []
    for count in 1, 2:
        with parallel.threads(count):
            start = time.perf_counter()
            parallel.each(lambda _: [(matrix @ matrix).sum() for _ in range(20)], range(2))
            seconds.append(time.perf_counter() - start)
    return seconds[0] / seconds[1]


def threads() -> Rows:
    yield ["Case", "Method", "One thread", "Two threads", "Gain", "Ceiling", "Largest difference"]
    for case, method in ("sim_hcp", "refined"), ("sim_hcp", "ot"), ("siemens", "refined"):
        images, *encoding = load_case(case)
        images = [nb.Nifti1Image(i.get_fdata(dtype=np.float32), i.affine) for i in images]
        seconds, fields, ceilings = {1: [], 2: []}, {}, []
        for count in (1, 2) * 7:
            start = time.perf_counter()
            fields[count] = estimate(images, *encoding, method=method, nthreads=count).fieldmap
            seconds[count].append(time.perf_counter() - start)
            ceilings.append(parallel_gain())
        one, two = np.median(seconds[1]), np.median(seconds[2])
        difference = np.abs(fields[1].get_fdata() - fields[2].get_fdata()).max()
        times = f"{one:.2f} s", f"{two:.2f} s", f"{one / two:.2f}", f"{np.median(ceilings):.2f}"
        yield [f"`{case}`", f"`{method}`", *times, f"{difference:g} Hz"]


def growth() -> Rows:
    yield ["Voxels", *(f"`{method}` {what}" for method in METHODS for what in ("time", "memory"))]
    generator, previous = np.random.default_rng(0), None
    for voxel in 3.6 / 10 ** (np.arange(3) / 3):
        shape, readout = tuple(round(mm / voxel) for mm in (190, 225, 155)), 0.05 * 3 / voxel
        scanner = Session(phantoms.head(np.random.default_rng(0)), shape, (voxel,) * 3, (0, 0, 12))
        for name, code in ("pos", "j"), ("neg", "j-"):
            volume = scanner.scan(Protocol(snr=30), code, readout, generator)
            nb.save(nb.Nifti1Image(volume.astype(np.int16), scanner.affine), f"{name}.nii.gz")
        arguments = "pos.nii.gz", "neg.nii.gz", "--pe-dir", "j", "j-", "--readout-time", readout
        costs = alternate({method: estimating(method, *arguments) for method in METHODS}, 3)
        row: list[object] = [f"{np.prod(shape):,}"]
        for method, cost in costs.items():
            seconds, memory = f"{cost.cpu:.2f} s", f"{cost.megabytes:.0f} MB"
            if previous:
                seconds += f" (×{cost.cpu / previous[method].cpu:.1f})"
                memory += f" (×{cost.megabytes / previous[method].megabytes:.1f})"
            row += [seconds, memory]
        previous = costs
        yield row


def applying() -> Rows:
    yield ["Volumes", "`sucor-apply`", f"Release {LAST_RELEASE}", "Ratio"]
    images, directions, times = load_case("siemens")
    run([BIN / "sucor-estimate", *scan_paths("siemens"), "-o", "field"])
    generator, data = np.random.default_rng(0), images[0].get_fdata()
    arguments = (
        *("series.nii.gz", "--fieldmap", "field/fieldmap.nii.gz", "-o", "out/corrected.nii.gz"),
        *("--pe-dir", directions[0], "--readout-time", times[0], "--nthreads", 1),
    )
    for count in (30, 300, 1500):
        header = header_like(images[0], (*data.shape, count), np.int16)
        volumes = (np.abs(generator.normal(data, 10)) for _ in range(count))
        write_volumes(Path("series.nii.gz"), header, volumes)
        commands = {
            "now": [BIN / "sucor-apply", *arguments],
            "release": [*released("sucor-apply"), *arguments],
        }
        now, release = alternate(commands, 5 if count <= 300 else 1).values()
        shown = (f"{cost.wall:.1f} s, {cost.megabytes:.0f} MB" for cost in (now, release))
        yield [count, *shown, f"{now.wall / release.wall:.2f}"]
