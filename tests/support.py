"""Helpers that build scans and datasets, and run commands."""

import hashlib
import importlib
import json
import os
import runpy
import shutil
import subprocess
import sys
from dataclasses import replace
from functools import cache
from pathlib import Path

import nibabel as nb
import numpy as np
import pytest

from sucor_nipype import estimate
from tests.head import simulated_head
from tests.scanner import STILL, Scanner, with_noise

ROOT = Path(__file__).resolve().parents[1]
BIN = Path(sys.executable).parent
OPPOSED = ("j", "j-")


def unavailable(reason):
    """Skip, but not under CI, where a skipped test would hide a loss."""
    if os.environ.get("CI") and not os.environ.get("SUCOR_ALLOW_SKIPS"):
        pytest.fail(reason)
    pytest.skip(reason)


def need(module):
    try:
        return importlib.import_module(module)
    except ImportError:
        unavailable(f"{module} is not installed")


def run_command(name, *arguments, **settings):
    command = [BIN / name, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=900, **settings)


def call(command, *arguments):
    """Run a command in this process, which saves its imports, and return its exit code."""
    return importlib.import_module(f"sucor_nipype.cli.{command}").main([str(a) for a in arguments])


def values(image):
    return (nb.load(image) if isinstance(image, str | Path) else image).get_fdata()


def ncc(a, b):
    return np.corrcoef(np.ravel(a), np.ravel(b))[0, 1]


def rms(error):
    return float(np.sqrt(np.mean(np.square(error))))


def read_json(path):
    return json.loads(Path(path).read_text())


def contents(folder):
    """A digest of every file but the working ones."""
    files = (path for path in folder.rglob("*") if path.is_file() and ".work" not in path.parts)
    return {str(p.relative_to(folder)): hashlib.sha256(p.read_bytes()).hexdigest() for p in files}


def flag_codes(sidecar):
    return {flag["Code"] for flag in sidecar["Flags"]}


def scanner(shape=(38, 46, 32), voxel=5.0, centre=(0, -18, 6), gain=1.0, offset=0.0):
    """A coarse scanner for quick tests. A left-right ramp makes its field asymmetric."""
    head = simulated_head()
    ramp = np.linspace(-15, 15, len(head.field), dtype=np.float32)[:, None, None]
    return Scanner(replace(head, field=gain * head.field + ramp + offset), shape, voxel, centre)


def acquire(machine, direction, readout=0.05, motion=STILL, snr=50, seed=0, signal=None):
    generator = np.random.default_rng([seed, *direction.encode()])
    volume = with_noise(machine.distorted(direction, readout, motion, signal), snr, generator)
    return nb.Nifti1Image(volume, machine.affine)


def truth_of(machine):
    """The true field, and the brain."""
    return machine.sample(machine.head.field), machine.sample(machine.head.brain) > 0.9


def error_of(machine, fieldmap):
    field, brain = truth_of(machine)
    return (values(fieldmap) - field)[brain]


@cache
def small_pair():
    return tuple(acquire(scanner(), direction) for direction in OPPOSED)


@cache
def small_estimate(method="refined"):
    return estimate(small_pair(), OPPOSED, 0.05, method=method)


def with_data(image, data):
    return nb.Nifti1Image(np.asarray(data, np.float32), image.affine)


def stack(*images):
    return with_data(images[0], np.stack([values(image) for image in images], axis=-1))


def reoriented(image, direction, axcodes):
    """The same scan stored another way, and its PE code in that storage."""
    turn = nb.orientations.ornt_transform(
        nb.io_orientation(image.affine), nb.orientations.axcodes2ornt(axcodes)
    )
    axis, flip = turn["ijk".index(direction[0])]
    return image.as_reoriented(turn), "ijk"[int(axis)] + "-" * (
        direction.endswith("-") != bool(flip < 0)
    )


def save_scan(path, image, direction=None, readout=0.05, bvals=None, **metadata):
    """Write an image with its sidecar, and with gradient tables if it has b-values."""
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    nb.save(image, path)
    base = str(path).removesuffix(".gz").removesuffix(".nii")
    stated = {
        "PhaseEncodingDirection": direction,
        "TotalReadoutTime": readout if direction else None,
    }
    Path(f"{base}.json").write_text(
        json.dumps({k: v for k, v in stated.items() if v is not None} | metadata)
    )
    if bvals is not None:
        np.savetxt(f"{base}.bval", [bvals], "%g")
        np.savetxt(f"{base}.bvec", np.eye(3)[:, :1] * np.ones(len(bvals)), "%g")
    return path


def save_pair(folder, images=None):
    pairs = zip(("pos", "neg"), images or small_pair(), OPPOSED, strict=True)
    return [save_scan(Path(folder) / f"{name}.nii.gz", image, code) for name, image, code in pairs]


class Dataset:
    """A BIDS dataset of simulated scans, named like ``ses-1/fmap/dir-AP_epi``."""

    def __init__(self, root):
        self.root = Path(root)
        self.root.mkdir(parents=True)
        (self.root / "dataset_description.json").write_text(
            '{"Name": "x", "BIDSVersion": "1.10.0"}'
        )

    def add(self, name, direction="j", subject="01", image=None, **metadata):
        *folders, rest = name.split("/")
        prefix = "_".join([f"sub-{subject}", *folders[:-1]])
        if rest.endswith("dwi"):
            metadata.setdefault("bvals", [0])
        image = small_pair()[direction == "j-"] if image is None else image
        path = self.root.joinpath(f"sub-{subject}", *folders, f"{prefix}_{rest}.nii.gz")
        return save_scan(path, image, direction, **metadata)

    def add_pair(self, session="", subject="01", **metadata):
        labels = zip(("PA", "AP"), OPPOSED, strict=True)
        return [
            self.add(f"{session}fmap/dir-{label}_epi", code, subject, **metadata)
            for label, code in labels
        ]

    def add_subject(self, subject="01"):
        self.add_pair(subject=subject, B0FieldIdentifier="pair")
        return self.add("func/task-rest_bold", "j-", subject, B0FieldSource="pair")


def real_pair(data, case, prefix=""):
    """The images, directions and readout times of one of the real or simulated cases."""
    folder = data / "pairs" / case
    sidecars = [read_json(folder / f"{prefix}{name}.json") for name in ("pos", "neg")]
    images = [nb.load(folder / f"{prefix}{name}.nii.gz") for name in ("pos", "neg")]
    return images, *(
        [s[key] for s in sidecars] for key in ("PhaseEncodingDirection", "TotalReadoutTime")
    )


def scorer(data, case):
    """The reference scorer for a case, as a function of one or two fields."""
    score = runpy.run_path(str(data.parent / "score.py"))["score"]
    return lambda *fields: score(data / "pairs" / case, *map(values, fields))


def write_script(path, text):
    (path := Path(path)).parent.mkdir(parents=True, exist_ok=True)
    path.write_text(f"#!/bin/bash\nset -eu\n{text}\n")
    path.chmod(0o755)
    return path.absolute()


def as_fsl(*command, **variables):
    """Run a command under sucor-as-fsl, with no FSL but any that ``variables`` name."""
    environment = {name: value for name, value in os.environ.items() if "FSL" not in name}
    return run_command("sucor-as-fsl", *command, env=environment | variables)


def stored_pair(axis, axcodes):
    """A pair along an axis, stored in some order: its images, its BIDS codes, and FSL's codes."""
    fsl_codes = axis, f"{axis}-"
    stored = [reoriented(acquire(scanner(), code), code, axcodes) for code in fsl_codes]
    return [image for image, _ in stored], [code for _, code in stored], fsl_codes


def save_for_topup(images, fsl_codes):
    """As both.nii.gz and acq.txt."""
    nb.save(stack(*images), "both.nii.gz")
    rows = [[*np.eye(3)["ijk".index(c[0])] * (-1 if "-" in c else 1), 0.05] for c in fsl_codes]
    np.savetxt("acq.txt", np.add(rows, 0), "%g")


def with_the_pairs_shim(raw):
    """A copy of a scan whose sidecar has its pair's shim, so that no change of shim is fitted."""
    keys = read_json(str(raw).replace(".nii.gz", ".json"))
    (pair,) = raw.parents[1].glob("fmap/*dir-AP_epi.json")
    keys["ShimSetting"] = read_json(pair)["ShimSetting"]
    Path(raw.name.replace(".nii.gz", ".json")).write_text(json.dumps(keys))
    return shutil.copyfile(raw, raw.name)
