"""Simulated cases with a known field. They need nothing but the clone."""

from __future__ import annotations

import os
import shutil
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path

import nibabel as nb
import numpy as np

from sucor_nipype.core.space.types import Array
from sucor_nipype.fsl.folder import MANIFEST
from sucor_nipype.simulation.cases import KINDS, Case, simulate

from .harness import BIN, Command, Rows, measure

# No constant was chosen on these seeds.
FIRST_SEED = 405
SCANS = ("first.nii.gz", "second.nii.gz")

# A tool's command for a case and how to read its field in Hz, or None if it cannot take the case.
Run = tuple[Command, Callable[[], Array]] | None


def read(name: str) -> Array:
    return nb.load(name).get_fdata()


def by_sucor(method: str, case: Case) -> Run:
    if method == "ot" and "crossed" in case.kind:
        return None
    encoding = "--pe-dir", *case.directions, "--readout-time", *case.readout_times
    options = "-o", "out", "--nthreads", 1, "--method", method
    return [BIN / "sucor-estimate", *SCANS, *encoding, *options], partial(
        read, "out/fieldmap.nii.gz"
    )


def by_pyhysco(command: str, case: Case) -> Run:
    if {"crossed", "undistorted"} & set(case.kind.split()):
        return None
    axis = "ijk".index(case.directions[0][0])
    positive_first = SCANS[:: -1 if case.directions[0].endswith("-") else 1]

    def field() -> Array:
        # It writes displacements in mm, on the faces between voxels.
        (path,) = Path("out").glob("*EstFieldMap.nii.gz")
        faces = np.moveaxis(read(str(path)), axis, 0)
        mm_per_hz = case.images[0].header.get_zooms()[axis] * case.readout_times[0]
        return np.moveaxis(faces[1:] + faces[:-1], 0, axis) / 2 / mm_per_hz

    return [command, *positive_first, axis + 1, "--output_dir", f"{Path('out').absolute()}/"], field


def by_topup(command: str, case: Case) -> Run:
    if not all(case.readout_times):  # some builds refuse a time of 0
        return None
    nb.save(nb.concat_images(case.images), "both.nii.gz")
    rows = [
        [*np.eye(3)["ijk".index(code[0])] * (-1 if code.endswith("-") else 1), seconds]
        for code, seconds in zip(case.directions, case.readout_times, strict=True)
    ]
    np.savetxt("acqparams.txt", rows, "%g")
    step = next(n for n in (4, 2, 1) if not np.remainder(case.truth.shape, n).any())
    flags = "--imain=both", "--datain=acqparams.txt", f"--config=b02b0_{step}.cnf"
    outputs = "--out=out/topup", "--fout=out/hz"
    return ["env", "FSLOUTPUTTYPE=NIFTI_GZ", command, *flags, *outputs], partial(
        read, "out/hz.nii.gz"
    )


def installed_topup() -> str | None:
    """FSL's own, and not SuCor under its name."""
    found = shutil.which("topup") or shutil.which(f"{os.environ.get('FSLDIR')}/bin/topup")
    ours = found and any((folder / MANIFEST).exists() for folder in Path(found).parents)
    return None if ours or not found or "sucor" in Path(found).resolve().name else found


def errors(pyhysco: str | None) -> Rows:
    tools = {f"`{method}`": partial(by_sucor, method) for method in ("ot", "refined")}
    peers = ("PyHySCO", by_pyhysco, pyhysco), ("TOPUP", by_topup, installed_topup())
    for name, runner, command in peers:
        if command:
            tools[name] = partial(runner, command)
        else:
            print(f"{name} is not installed, and is left out.", file=sys.stderr)
    yield ["Case", "Tesla", "No correction", *tools]
    for seed in range(FIRST_SEED, FIRST_SEED + len(KINDS)):
        case = simulate(seed)
        for image, name in zip(case.images, SCANS, strict=True):
            nb.save(image, name)
        row: list[object] = [case.kind, f"{case.tesla:g}", f"{case.error(0):.1f} Hz"]
        for tool in tools.values():
            if run := tool(case):
                seconds = measure(run[0]).cpu
                row.append(f"{case.error(run[1]()):.1f} Hz, {seconds:.1f} s")
            else:
                row.append("")
        print(*row, sep=" | ", file=sys.stderr, flush=True)
        yield row
