"""Simulated diffusion series on disk, and the reference scorer."""

import runpy
from functools import cache
from pathlib import Path

import nibabel as nb
import numpy as np

from sucor_nipype import apply, estimate
from sucor_nipype.simulation.diffusion import (
    READOUT_TIME,
    DiffusionSession,
    gradient_table,
    opposite,
)
from tests.support import save_scan, with_data

# eddy's best, or better: mean_mm, worst_mm, fa_mae, bvec_degrees and dark_slices.
TARGETS = {"sim_clinical": (0.6, 1.1, 0.07, 0.3, 0), "sim_restless": (1.0, 1.8, 0.078, 0.6, 0)}


@cache
def session(eddy_mm=0.9):
    return DiffusionSession(2000, eddy_mm, voxel=4.0)


@cache
def series(kind="shell", direction="j-", restless=1.5, dropouts=4, offset=0, eddy_mm=0.9):
    """The draw does not depend on which tests ran before."""
    scanner, random = session(eddy_mm), np.random.default_rng([1, *kind.encode()])
    scanner.random = np.random.default_rng([2, *(kind + direction).encode()])
    return scanner.acquire(gradient_table(kind, random), direction, restless, dropouts, offset)


@cache
def field(eddy_mm=0.9):
    case = series("three", eddy_mm=eddy_mm)
    pair = [case.series.slicer[..., 0], case.reverse]
    return estimate(pair, [case.direction, opposite(case.direction)], READOUT_TIME).fieldmap


def corrected(case, image=None, direction=None, **more):
    given = {"bvals": case.bvals, "bvecs": case.bvecs, "metadata": case.metadata} | more
    encoding = direction or case.direction, READOUT_TIME
    return apply(image or case.series, field(), *encoding, **({"realign": True} | given))


def save_dwi(path, case, image=None, bvecs=None, **metadata):
    path = save_scan(path, image or case.series, bvals=case.bvals, **case.metadata, **metadata)
    np.savetxt(f"{str(path).split('.nii')[0]}.bvec", case.bvecs if bvecs is None else bvecs, "%.6f")
    return path


def scores(data, case, image, second):
    """For a simulation, ``second`` is the rotated bvec file; for ``siemens``, the other series."""
    scorer = runpy.run_path(str(data.parent / "score_dwi.py"))
    if case == "siemens":
        found = scorer["score_twins"](data / "pairs/siemens/mask.nii.gz", image, second)
        return found["mean_mm"], found["worst_mm"]
    found = scorer["score_series"](data / "dwi" / case, Path(image), Path(second))
    return [found[key] for key in ("mean_mm", "worst_mm", "fa_mae", "bvec_degrees", "dark_slices")]


def save_for_eddy(kind="twelve", flip=1):
    """FSL mirrors a right-handed image, so its tables are the same for either ``flip``."""
    case = series(kind)
    mask = with_data(case.series, case.brain)
    for name, image in ("dwi", case.series), ("mask", mask), ("hz", field()):
        nb.save(image.slicer[::flip], f"{name}.nii")
    Path("acqp.txt").write_text(f"0 -1 0 {READOUT_TIME}\n0 1 0 {READOUT_TIME}\n")
    Path("index.txt").write_text("1 " * len(case.bvals))
    np.savetxt("bvals", [case.bvals], "%g")
    np.savetxt("bvecs", case.bvecs)
    np.savetxt("slspec.txt", np.arange(case.brain.shape[2]).reshape(2, -1).T, "%d")
    return case
