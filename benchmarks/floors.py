"""Every job through every interface, beside its floor; and how the cost grows."""

from __future__ import annotations

import json
import shutil
import sys
from pathlib import Path

import nibabel as nb
import numpy as np

from sucor_nipype.core.space.image import Image
from sucor_nipype.io.nifti import header_like, write_volumes
from sucor_nipype.io.text import read_json
from sucor_nipype.simulation.dataset import write_dataset
from sucor_nipype.simulation.nods import slice_timing

from .diffusion import applying
from .harness import BIN, DATA, Command, Rows, alternate, measure, run

# The large inputs have so many times the voxels along each axis, and the volumes.
FINER, LONGER = 1.5, 4
# It reads the job's images, and writes images like those that the job left in ``made``.
FLOOR = """
import pathlib, sys, nibabel as nb, numpy as np
for name in sys.argv[1:]:
    np.asarray(nb.load(name).dataobj)
for path in pathlib.Path("made").glob("*.npy"):
    nb.save(nb.Nifti1Image(np.load(path, "r"), np.eye(4)), f"out/{path.stem}.nii.gz")
"""
FUNCTION = """
import sys, nibabel as nb, sucor_nipype
images = map(nb.load, sys.argv[1:])
nb.save(sucor_nipype.apply(*images, "j-", 0.04, realign=True), "out/a.nii.gz")
"""
INTERFACE = """
import sys
from sucor_nipype.interfaces import ApplySuCor
ApplySuCor(in_file=sys.argv[1], fieldmap=sys.argv[2], realign=True).run(cwd="out")
"""


def enlarge(path: Path, finer: float, longer: int) -> None:
    """With new noise in each volume of a series, and with its tables."""
    image, random = nb.load(path), np.random.default_rng(0)
    data = image.get_fdata(dtype="f4").reshape(*image.shape[:3], -1)
    shape = tuple(round(finer * size) for size in data.shape[:3])
    ratios, longer = np.divide(data.shape[:3], shape), longer if data.shape[3] > 1 else 1
    affine = image.affine @ nb.affines.from_matvec(np.diag(ratios), (ratios - 1) / 2)
    if "phasediff" in path.name:  # which cannot be interpolated
        places = ((np.arange(new) + 0.5) * ratio for new, ratio in zip(shape, ratios, strict=True))
        volumes = [data[np.ix_(*(each.astype(int) for each in places))][..., 0]]
    else:
        grown = [Image(each.T, image.affine).grown(shape) for each in data.T]
        volumes = (np.abs(v + 8 * random.standard_normal(shape, "f4")) for v in grown * longer)
    like = nb.Nifti1Image(np.zeros((1, 1, 1)), affine)
    counts = [longer * count for count in image.shape[3:]]
    write_volumes(path, header_like(like, (*shape, *counts), np.int16), volumes)
    for table in path.parent.glob(path.name.replace(".nii.gz", ".bv*")):
        np.savetxt(table, np.tile(np.loadtxt(table, ndmin=2), longer), "%g")
    keys = read_json(sidecar := Path(str(path).replace(".nii.gz", ".json")))
    keys.pop("SliceTiming", None)
    sidecar.write_text(json.dumps(keys))


def timed_copy(scan: Path, name: str) -> Path:
    """The same series, with a slice order."""
    for path in scan.parent.glob(scan.name.replace("nii.gz", "*")):
        shutil.copyfile(path, f"{name}.{path.name.partition('.')[2]}")
    timing = slice_timing(nb.load(scan).shape[2], 1, interleaved=True).tolist()
    Path(f"{name}.json").write_text(
        json.dumps(read_json(Path(f"{name}.json")) | {"SliceTiming": timing})
    )
    return Path(f"{name}.nii.gz")


def jobs(bids: Path) -> dict[str, tuple[Command, list[Path]]]:
    """Each with the images that it reads."""
    demo, single, phase, diffusion = (
        sorted(bids.glob(f"sub-{name}/*/*.nii.gz")) for name in ("demo", "single", "phase", "dwi")
    )
    (_, ap, pa, bold), (_, dwi, reverse), maps = demo, diffusion, phase[:-1]
    estimate, one = [BIN / "sucor-estimate", "--nthreads", 1, "-o"], ("--nthreads", 1)
    run([*estimate, "field", ap, pa])
    run([*estimate, "b0", dwi, reverse])
    field, b0, mask = (
        Path(n).absolute()
        for n in ("field/fieldmap.nii.gz", "b0/fieldmap.nii.gz", "b0/mask.nii.gz")
    )
    nb.save(nb.concat_images([ap, pa]), both := Path("both.nii.gz"))
    Path("acqp").write_text("0 -1 0 0.05\n0 1 0 0.05\n")
    Path("index").write_text("1 " * nb.load(dwi).shape[3])
    topup = [BIN / "sucor-topup", "--imain=both", "--datain=acqp"]
    run([*topup, "--out=topup"])
    tables = (f"--{kind}s={str(dwi).replace('nii.gz', kind)}" for kind in ("bval", "bvec"))
    eddy = [BIN / "sucor-eddy", f"--imain={dwi}", f"--field={b0}", f"--mask={mask}", *tables]
    plain = [BIN / "sucor-apply", "--fieldmap", field, "-o", "out/a.nii.gz", *one]
    applytopup = [BIN / "sucor-applytopup", f"--imain={ap},{pa}", "--datain=acqp", "--inindex=1,2"]
    app = [BIN / "sucor", bids, "out", "participant", *one, "--participant-label"]
    return {
        "`sucor-estimate`: a pair": ([*estimate, "out", ap, pa], [ap, pa]),
        "A gradient-echo map": ([*estimate, "out", maps[-1]], maps),
        "Fieldmap-less": ([*estimate, "out", single[1], "--anatomy", single[0]], single),
        "`sucor-apply`: the field alone": ([*plain, bold], [bold, field]),
        "Restoration": ([*plain, ap, "--opposite", pa], [ap, pa, field]),
        "A BOLD run, realigned": (applying(bold, field), [bold, field]),
        "The same by excitation": (applying(timed_copy(bold, "bold"), field), [bold, field]),
        "A DWI, realigned": (applying(dwi, b0), [dwi, b0]),
        "That by excitation": (applying(timed_copy(dwi, "dwi"), b0), [dwi, b0]),
        "`apply`": ([sys.executable, "-W", "ignore", "-c", FUNCTION, bold, field], [bold, field]),
        "`ApplySuCor`": ([sys.executable, "-c", INTERFACE, bold.absolute(), field], [bold, field]),
        "`sucor-topup`": ([*topup, "--out=out/a", "--fout=out/f", "--iout=out/i"], [both]),
        "`sucor-applytopup`": ([*applytopup, "--topup=topup", "--out=out/a"], [ap, pa]),
        "`sucor-eddy`": (
            [*eddy, "--acqp=acqp", "--index=index", "--repol", "--out=out/a"],
            [dwi, b0],
        ),
        "`sucor`: a pair, a BOLD run and a T1w": ([*app, "demo"], demo),
        "That in the T1w's space": ([*app, "demo", "--output-spaces", "T1w"], demo),
        "A DWI, a reverse b=0 and a T1w": ([*app, "dwi"], diffusion),
        "A run and nothing else": ([*app, "bare"], [*bids.glob("sub-bare/*/*.nii.gz")]),
    }


def beside_floor(command: Command, inputs: list[Path], rounds: int) -> str:
    measure(command)
    shutil.rmtree("made", ignore_errors=True)
    Path("made").mkdir()
    for number, path in enumerate(Path("out").rglob("*.nii.gz")):
        np.save(f"made/{number}.npy", np.asarray(nb.load(path).dataobj))
    commands = {"ours": command, "floor": [sys.executable, "-c", FLOOR, *inputs]}
    ours, floor = alternate(commands, rounds).values()
    return f"{ours.cpu:.1f} s, {ours.cpu / floor.cpu:.1f} floors, {ours.megabytes:.0f} MB"


def floors() -> Rows:
    yield ["Job", "Small", "Large"]
    write_dataset(bids := Path("bids"))
    columns = []
    for finer, longer, rounds in (1, 1, 3), (FINER, LONGER, 1):
        for path in bids.rglob("*.nii.gz"):
            enlarge(path, finer, longer)
        found = jobs(bids)
        columns.append([beside_floor(*job, rounds) for job in found.values()])
    yield from map(list, zip(found, *columns, strict=True))


def beside_niimath() -> Rows:
    """On uncompressed files. niimath only realigns, by whole volumes."""
    yield ["Series", "`niimath -moco`", "By volume", "By excitation"]
    folder = DATA / "moving/child_bold"
    run([BIN / "sucor-estimate", folder / "pos.nii.gz", folder / "neg.nii.gz", "-o", "field"])
    for finer, longer in (1, 8), (FINER, 5):
        for ending in "nii.gz", "json":
            shutil.copyfile(folder / f"series.{ending}", f"rigid.{ending}")
        enlarge(Path("rigid.nii.gz"), finer, longer)
        commands = {"peer": [BIN / "niimath", "rigid.nii", "-p", 1, "-moco", "-gz", 0, "out/a.nii"]}
        for path in Path("rigid.nii.gz"), timed_copy(Path("rigid.nii.gz"), "timed"):
            nb.save(image := nb.load(path), plain := path.with_suffix(""))
            commands[path.name] = applying(plain, "field/fieldmap.nii.gz", "out/a.nii")
            path.unlink()
        peer, *ours = (cost.cpu for cost in alternate(commands, 3).values())
        shown = (f"{cpu:.1f} s: {cpu / peer:.2f}" for cpu in ours)
        yield [" × ".join(map(str, image.shape)), f"{peer:.1f} s", *shown]
        for path in Path().glob("*.nii"):
            path.unlink()


def growth() -> Rows:
    """The BIDS-App on one CPU, for the demo's first subject less its T1w."""
    yield ["Ten times the", "CPU time", "Memory"]
    write_dataset(Path("demo"))
    costs = {}
    for name in "none", "volumes", "runs", "subjects":
        for subject in range(10 if name == "subjects" else 1):
            for path in Path("demo/sub-demo").glob("f*/*"):
                for number in range(10 if name == "runs" and "_bold" in path.name else 1):
                    new = path.name.replace("demo", str(subject)).replace(
                        "_bold", f"_run-{number}_bold"
                    )
                    (target := Path(name, f"sub-{subject}", path.parent.name)).mkdir(
                        parents=True, exist_ok=True
                    )
                    shutil.copyfile(path, target / new)
        shutil.copy("demo/dataset_description.json", name)
        if name == "volumes":
            enlarge(*Path(name).rglob("*bold.nii.gz"), 1, 10)
        costs[name] = measure([BIN / "sucor", name, "out", "participant", "--nprocs", 1])
    first = costs.pop("none")
    for name, cost in costs.items():
        yield [
            name,
            f"{cost.cpu / first.cpu:.1f} times",
            f"{cost.megabytes / first.megabytes:.2f} times",
        ]
