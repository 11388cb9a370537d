"""--realign beside AFNI's 3dvolreg: the motion found, the series made, and their cost."""

from __future__ import annotations

from pathlib import Path

import nibabel as nb
import numpy as np
from scipy import ndimage

from sucor_nipype import apply, estimate
from sucor_nipype.core.space.types import Array
from sucor_nipype.io.nifti import header_like, write_volumes
from sucor_nipype.simulation.runs import READOUT_TIME, moving_run

from .harness import BIN, Command, Rows, alternate, load_case, run

# No constant was chosen on these seeds.
SEEDS = range(1000, 1006)


def volreg_command(volreg: str, source: str, output: str) -> Command:
    return [volreg, "-base", 0, "-Fourier", "-zpad", 4, "-prefix", output, source]


def by_volreg(volreg: str, image: nb.Nifti1Image) -> nb.Nifti1Image:
    nb.save(image, "moving.nii")
    Path("still.nii").unlink(missing_ok=True)
    run(volreg_command(volreg, "moving.nii", "still.nii"))
    return nb.Nifti1Image(nb.load("still.nii").get_fdata(dtype=np.float32), image.affine)


def distance(image: nb.Nifti1Image, truth: Array, inside: Array, moved: Array) -> float:
    """The moved volumes' RMS distance from the truth, in percent of its mean."""
    gaps = image.get_fdata()[inside][:, moved] - truth[inside][:, None]
    return float(100 * np.sqrt(np.mean(gaps**2)) / truth[inside].mean())


def accuracy(volreg: str) -> Rows:
    yield [
        *("Seed", "Median error of the motion", "Not realigned", "`3dvolreg` after"),
        *("`3dvolreg` before", "`--realign`"),
    ]
    for seed in SEEDS:
        case = moving_run(seed)
        field, moved = (case.fieldmap, "j-", READOUT_TIME), case.rows.any(axis=1)
        plain, ours = (apply(case.series, *field, realign=realign) for realign in (False, True))
        results = plain, by_volreg(volreg, plain), apply(by_volreg(volreg, case.series), *field)
        truth, inside = plain.get_fdata()[..., ~moved].mean(axis=-1), case.brain.copy()
        inside[..., :3] = inside[..., -3:] = False
        errors = (ours.extra["motion"] - case.rows)[moved].reshape(-1, 2, 3)
        shift, turn = np.median(np.linalg.norm(errors, axis=2), axis=0)
        gaps = (f"{distance(image, truth, inside, moved):.2f} %" for image in (*results, ours))
        yield [seed, f"{np.degrees(turn):.3f}°, {shift:.3f} mm", *gaps]


def cost(volreg: str) -> Rows:
    yield ["Volumes", "`sucor-apply --realign`", "`3dvolreg`", "`sucor-apply`", "Ratio to both"]
    images, directions, times = load_case("siemens")
    nb.save(estimate(images, directions, times).fieldmap, "field.nii.gz")
    random, data = np.random.default_rng(0), images[0].get_fdata()
    positions = [ndimage.shift(data, random.normal(0, 0.2, 3), mode="nearest") for _ in range(20)]
    applying = [
        *(BIN / "sucor-apply", "series.nii.gz", "--fieldmap", "field.nii.gz", "-o", "out/a.nii.gz"),
        *("--pe-dir", directions[0], "--readout-time", times[0], "--nthreads", 1),
    ]
    for count in 300, 1500:
        volumes = (np.abs(random.normal(positions[n % 20], 10)) for n in range(count))
        header = header_like(images[0], (*data.shape, count), np.int16)
        write_volumes(Path("series.nii.gz"), header, volumes)
        commands = {"realign": [*applying, "--realign"]}
        if count == 300:
            commands["volreg"] = volreg_command(volreg, "series.nii.gz", "out/b.nii")
            commands["apply"] = applying
        ours, *others = alternate(commands, 3 if count == 300 else 1).values()
        shown = [f"{c.cpu:.1f} s, {c.megabytes:.0f} MB" for c in (ours, *others)]
        rest = [f"{ours.cpu / sum(c.cpu for c in others):.2f}"] if others else [""] * 3
        yield [count, *shown, *rest]
