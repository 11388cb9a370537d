"""Heads that move within their volumes: slice-to-volume correction beside rigid volumes."""

from __future__ import annotations

import json
import shutil
from functools import partial
from pathlib import Path

import nibabel as nb
import numpy as np

from sucor_nipype import apply
from sucor_nipype.io.text import read_json
from sucor_nipype.simulation.nods import (
    KINDS,
    RestlessSeries,
    restless_dwi,
    restless_runs,
    slice_timing,
)

from .diffusion import applying
from .harness import BIN, DATA, Rows, alternate, in_parallel, run
from .protocols import kept

# No constant was chosen on these seeds. They go through the multiband factors and slice orders.
SEEDS = {"BOLD": range(1000, 1012), "DWI": range(1000, 1004)}
TITLES = {"jerks": "jerks", "nods": "slow nods", "still": "still"}


def scores(case: RestlessSeries, timing: object) -> tuple[float, float]:
    """The error of the worst tenth of the volumes, and the roughness of the errors."""
    keys, affine = case.metadata | {"SliceTiming": timing}, case.series.affine
    field = nb.Nifti1Image(case.field, affine)
    setting = field, keys["PhaseEncodingDirection"], keys["TotalReadoutTime"]
    tables = {"bvals": case.bvals, "bvecs": case.bvecs}
    found = apply(case.series, *setting, realign=True, metadata=keys, **tables)
    still = apply(nb.Nifti1Image(case.still, affine), *setting)
    errors, inside = found.get_fdata(dtype="f4") - still.get_fdata(dtype="f4"), case.brain.copy()
    inside[..., :2] = inside[..., -2:] = False
    if case.bvals is None:
        errors -= errors.mean(axis=-1, keepdims=True)
    else:
        errors = errors[..., case.bvals > 0]
    each = np.sort(np.sqrt(np.square(errors[inside]).mean(axis=0)))
    return each[-len(each) // 10 :].mean(), np.diff(errors, 2, axis=0)[inside[1:-1]].std()


def one_draw(draw: tuple[str, int]) -> list[list[float]]:
    """For each kind, over the rigid result's: the error, the roughness, and a wrong order's
    error."""
    (modality, seed), results = draw, []
    for kind in KINDS:
        if modality == "BOLD":
            case = kept(f"restless-{seed}", partial(restless_runs, seed))[kind]
        else:
            case = kept(f"restless-{kind}-{seed}", partial(restless_dwi, seed, kind))
        timing = np.array(case.metadata["SliceTiming"])
        bands = len(timing) // len(np.unique(timing))
        # The other usual order, as a sidecar that is wrong would most likely state it.
        wrong = slice_timing(len(timing), bands, interleaved=timing[1] < timing[2])
        rigid, right, misled = (scores(case, t) for t in (None, timing.tolist(), wrong.tolist()))
        results.append([right[0] / rigid[0], right[1] / rigid[1], misled[0] / rigid[0]])
    return results


def simulated() -> Rows:
    yield [
        *("Series", "Draws", "Error: median, worst", "Noise kept"),
        "Error with a wrong order: median, worst",
    ]
    for modality, seeds in SEEDS.items():
        results = np.array(in_parallel(one_draw, [(modality, seed) for seed in seeds]))
        for kind, (errors, noise, misled) in zip(KINDS, results.transpose(1, 2, 0), strict=True):
            both = [f"{np.median(each):.2f}, {each.max():.2f}" for each in (errors, misled)]
            yield [
                f"{modality}, {TITLES[kind]}",
                len(seeds),
                both[0],
                f"{noise.min():.2f}" * (kind == "still"),
                both[1],
            ]


def reference() -> Rows:
    """By the reference scorer, with the whole command's CPU time."""
    yield ["Series", "Poses", "Scores", "CPU s"]
    for name in "child_bold", "child_dwi":
        folder, commands = DATA / "moving" / name, {}
        run([BIN / "sucor-estimate", folder / "pos.nii.gz", folder / "neg.nii.gz", "-o", name])
        for poses, unstated in ("volumes", {"SliceTiming": None}), ("excitations", {}):
            (copy := Path(name, poses)).mkdir()
            for path in folder.glob("series.*"):
                shutil.copyfile(path, copy / path.name)
            keys = read_json(copy / "series.json") | unstated
            (copy / "series.json").write_text(json.dumps(keys))
            field, output = f"{name}/fieldmap.nii.gz", f"{name}/{poses}.nii.gz"
            commands[poses] = applying(copy / "series.nii.gz", field, output)
        for poses, cost in alternate(commands, 3).items():
            outputs = [f"{name}/{poses}.{end}" for end in ("nii.gz", "bvec")[: 1 + ("dwi" in name)]]
            found = json.loads(
                run([BIN / "python", DATA.parent / "score_moving.py", folder, *outputs])
            )
            listed = ", ".join(f"`{key}` {value:.3g}" for key, value in found.items())
            yield [f"`{name}`", poses, listed, f"{cost.cpu:.1f}"]
