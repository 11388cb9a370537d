"""Time and memory of one estimate and of one correction."""

from __future__ import annotations

import sys
import time
from pathlib import Path

import nibabel as nb
import numpy as np

from sucor_nipype.core import parallel
from sucor_nipype.simulation import phantoms
from sucor_nipype.simulation.diffusion import diffusion_series
from sucor_nipype.simulation.kspace import Protocol, Session

from .diffusion import applying, save, write_long
from .harness import (
    BIN,
    DATA,
    Command,
    Cost,
    Rows,
    alternate,
    load_case,
    peers,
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
    yield ["Command", "One thread", "Two threads", "Gain", "Ceiling"]
    run([sys.executable, DATA.parent / "whole_subject.py", "bids"])
    run([BIN / "sucor-estimate", *Path("bids/sub-01/fmap").glob("*.nii.gz"), "-o", "field"])
    save(case := diffusion_series(1000, "shells"), Path())
    write_long(case, 66, (104, 104, 72))
    bold = min(Path("bids").rglob("*bold.nii.gz"))
    commands = {
        "`sucor-estimate`, `sim_hcp`": estimating("refined", *scan_paths("sim_hcp")),
        "`--realign`, 300 BOLD volumes": applying(bold, "field/fieldmap.nii.gz"),
        "`--realign`, 66 DWI volumes": applying("long.nii.gz", "field.nii"),
    }
    for title, command in commands.items():
        one, two = (
            c.wall for c in alternate({n: [*command, "--nthreads", n] for n in "12"}, 3).values()
        )
        ceiling = np.median([parallel_gain() for _ in range(9)])
        yield [title, f"{one:.1f} s", f"{two:.1f} s", f"{one / two:.2f}", f"{ceiling:.2f}"]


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
