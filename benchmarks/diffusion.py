"""--realign on diffusion series: its error, beside eddy's recorded one, and its cost."""

from __future__ import annotations

import runpy
import shutil
import warnings
from itertools import product
from math import prod
from pathlib import Path
from tempfile import TemporaryDirectory

import nibabel as nb
import numpy as np

from sucor_nipype import estimate
from sucor_nipype.core.space.image import Image
from sucor_nipype.core.space.rigid import rigid_parameters
from sucor_nipype.interfaces import ApplySuCor
from sucor_nipype.io.atomic import write_json
from sucor_nipype.io.nifti import header_like, write_volumes
from sucor_nipype.io.text import read_json
from sucor_nipype.motion.model import MotionModel, read_model
from sucor_nipype.simulation.diffusion import (
    KINDS,
    READOUT_TIME,
    TABLES,
    SimulatedDwi,
    diffusion_series,
    opposite,
)

from .harness import (
    BIN,
    DATA,
    Command,
    Rows,
    alternate,
    in_parallel,
    measure,
    median_and_worst,
    run,
    scan_paths,
    yardstick_command,
)

# No constant was chosen on these seeds.
SEEDS = range(1000, 1006)
MEASURES = ("mean_mm", "worst_mm", "fa_mae", "bvec_degrees", "dark_slices")
HCP_SHAPE, HCP_VOLUMES = (144, 168, 111), 96


def save(case: SimulatedDwi, folder: Path) -> None:
    """As dwi.nii with its tables, and field.nii from its first b=0 and the reverse one."""
    pair = [case.series.slicer[..., int(case.bvals.argmin())], case.reverse]
    result = estimate(pair, [case.direction, opposite(case.direction)], READOUT_TIME)
    nb.save(result.fieldmap, folder / "field.nii")
    nb.save(case.series, folder / "dwi.nii")
    write_json(folder / "dwi.json", case.metadata)
    np.savetxt(folder / "dwi.bval", [case.bvals])
    np.savetxt(folder / "dwi.bvec", case.bvecs)


def found_in(model: MotionModel) -> tuple[np.ndarray, np.ndarray]:
    """Each volume's motion and eddy-current field."""
    return model.native_to_volume, model.transform.scanner_fields


def one_draw(draw: tuple[str, int, bool]) -> tuple[float, ...]:
    """The errors before and after, the largest rotation, and the slices lost, missed and false."""
    kind, seed, still = draw
    # Each kind has heads of its own, and the kinds that name no table go through them all.
    case = diffusion_series(seed + len(SEEDS) * [*TABLES, *KINDS].index(kind), kind, still)
    with TemporaryDirectory() as name, warnings.catch_warnings(action="ignore"):
        save(case, Path(name))
        applying = ApplySuCor(in_file=f"{name}/dwi.nii", fieldmap=f"{name}/field.nii", realign=True)
        fit = read_model(Path(applying.run(cwd=name).outputs.out_series_transform))
    outliers, axis = fit.outliers.mask, fit.transform.slice_axis
    errors = case.error_mm().mean(), case.error_mm(*found_in(fit)).mean()
    turn = max(np.linalg.norm(rigid_parameters(motion)[:3]) for motion in fit.native_to_volume)
    areas = case.brain.sum(axis=(0, 1))
    lost = (case.losses > 0) & (areas > 0.15 * areas.max())
    # The sidecar does not name the slice axis, so it is found from the images.
    right = outliers & (case.losses > 0) if axis == 2 else np.zeros_like(lost)
    return (
        *errors,
        np.degrees(turn),
        lost.sum(),
        (lost & ~right).sum(),
        outliers.sum() - right.sum(),
    )


def simulated() -> Rows:
    yield [
        *("Kind", "Before (mm)", "After (mm)", "Worst ratio", "Slices lost, missed, false"),
        "A still head is moved by at most",
    ]
    kinds = [*TABLES, *KINDS]
    draws = np.array(in_parallel(one_draw, product(kinds, SEEDS, (False, True))))
    for kind, rows in zip(kinds, draws.reshape(len(kinds), len(SEEDS), 2, -1), strict=True):
        (before, after, _, *counts), (_, moved, turned, *false) = rows.transpose(1, 2, 0)
        slices = ", ".join(f"{row.sum():.0f}" for row in np.add(counts, false))
        errors = median_and_worst(before), median_and_worst(after), f"{max(after / before):.2f}"
        yield [f"`{kind}`", *errors, slices, f"{max(moved):.2f} mm, {max(turned):.1f}°"]


def applying(
    scan: object, field: object, output: str = "out/dwi.nii.gz", threads: int = 1
) -> Command:
    flags = "--fieldmap", field, "--realign", "-o", output, "--nthreads", threads
    return [BIN / "sucor-apply", scan, *flags]


def as_eddy(scans: list[Path]) -> Command:
    """The call that eddy was timed with: an AP and a PA series in one file, and their field."""
    (field,), (mask,) = (
        Path("app").glob(f"*/fmap/*{n}.nii.gz") for n in ("preproc_fieldmap", "mask")
    )
    nb.save(both := nb.concat_images(scans, axis=3), "both.nii.gz")
    bases = [str(scan).removesuffix(".nii.gz") for scan in scans]
    for name in "bval", "bvec":
        np.savetxt(name, np.hstack([np.loadtxt(f"{base}.{name}") for base in bases]))
    seconds = read_json(Path(f"{bases[0]}.json"))["TotalReadoutTime"]
    np.savetxt("acqp", [[0, -1, 0, seconds], [0, 1, 0, seconds]])
    np.savetxt("index", np.repeat([1, 2], both.shape[3] // 2))
    flags = "--acqp=acqp --index=index --bvals=bval --bvecs=bvec --out=out/dwi --repol"
    return [
        BIN / "sucor-eddy",
        "--imain=both",
        f"--mask={mask}",
        f"--field={field}",
        *flags.split(),
    ]


def reference() -> Rows:
    yield [
        *("Series", "Method", "Mean (mm)", "Worst (mm)", "FA error", "b-vectors (°)"),
        *("Dark slices", "CPU time"),
    ]
    scorer, peers = (
        runpy.run_path(str(DATA.parent / "score_dwi.py")),
        read_json(DATA / "dwi/peers.json"),
    )
    # eddy's time was recorded beside this command's.
    yardstick = [
        *yardstick_command(),
        *scan_paths("siemens"),
        "-o",
        "out",
        "--nthreads",
        1,
    ]

    def row(case: str, method: str, scores: dict[str, float], seconds: str = "") -> list[object]:
        figures = zip(MEASURES, (2, 2, 3, 2, 0), strict=True)
        return [
            case,
            method,
            *(f"{scores[m]:.{n}f}" if m in scores else "" for m, n in figures),
            seconds,
        ]

    def timed(case: str, command: Command) -> tuple[str, str]:
        scale, ours = (
            cost.cpu for cost in alternate({"yardstick": yardstick, "ours": command}, 3).values()
        )
        eddy = peers[case].get("eddy_cpu_s", 0) * scale / peers["yardstick_cpu_s"]
        return (
            (f"{ours:.1f} s, 1/{eddy / ours:.0f} of eddy's", f"{eddy:.0f} s")
            if eddy
            else (f"{ours:.1f} s", "")
        )

    for case in "sim_clinical", "sim_restless":
        scans = [DATA / f"dwi/{case}/{name}.nii.gz" for name in ("dwi", "reverse")]
        run([BIN / "sucor-estimate", *scans, "-o", "field"])
        ours, theirs = timed(case, applying(scans[0], "field/fieldmap.nii.gz"))
        scores = scorer["score_series"](
            scans[0].parent, Path("out/dwi.nii.gz"), Path("out/dwi.bvec")
        )
        yield row(f"`{case}`", "SuCor", scores, ours)
        yield row("", "eddy", peers[case].get("eddy --slm=linear", peers[case]["eddy"]), theirs)

    shutil.copytree(DATA / "bids/sub-siemens/dwi", "bids/sub-siemens/dwi")
    write_json(Path("bids/dataset_description.json"), {"Name": "DWI", "BIDSVersion": "1.10.0"})
    run(
        [
            BIN / "sucor",
            "bids",
            "app",
            "participant",
        ]
    )
    ours, theirs = timed("siemens", as_eddy(sorted(Path("bids").rglob("*.nii.gz"))))
    mask, found = DATA / "pairs/siemens/mask.nii.gz", Path("app/sub-siemens")
    scores = scorer["score_twins"](mask, *sorted(found.glob("dwi/*_dwi.nii.gz")))
    yield row("`siemens`, together", "SuCor", scores, ours)
    yield row("", "eddy", peers["siemens"]["eddy"], theirs)
    (field,), outputs = found.glob("fmap/*preproc_fieldmap.nii.gz"), ("ap.nii", "pa.nii")
    for scan, output in zip(sorted(Path("bids").rglob("*.nii.gz")), outputs, strict=True):
        run(applying(scan, field, output))
    yield row("`siemens`, each alone", "SuCor", scorer["score_twins"](mask, *map(Path, outputs)))
    yield row("", "eddy", peers["siemens"]["eddy, each series alone"])


def write_long(case: SimulatedDwi, count: int, shape: tuple[int, ...]) -> None:
    """The series over and over with new noise and dropouts, on a finer grid, as long.nii.gz."""
    order, random = np.resize(range(len(case.bvals)), count), np.random.default_rng(0)
    ratios = np.divide(case.brain.shape, shape)
    affine = case.series.affine @ nb.affines.from_matvec(np.diag(ratios), (ratios - 1) / 2)
    data = case.series.get_fdata(dtype=np.float32)
    grown = [
        Image(data[..., n], case.series.affine).on_grid(affine, shape)
        for n in range(len(case.bvals))
    ]
    kept = np.where(random.random((count, shape[2])) < 0.005, 0.4, 1)
    volumes = (
        np.abs(grown[n] * share + 15 * random.standard_normal(shape, np.float32))
        for n, share in zip(order, kept, strict=True)
    )
    header = header_like(nb.Nifti1Image(grown[0], affine), (*shape, count), np.int16)
    write_volumes(Path("long.nii.gz"), header, volumes)
    slices = {"MultibandAccelerationFactor": 1, "TotalReadoutTime": READOUT_TIME / ratios[1]}
    write_json(Path("long.json"), case.metadata | slices)
    np.savetxt("long.bval", [case.bvals[order]])
    np.savetxt("long.bvec", case.bvecs[:, order])


def cost() -> Rows:
    yield ["Matrix", "Volumes", "CPU time", "Memory", "The series as float32"]
    save(case := diffusion_series(1000, "shells"), Path())
    for count, shape in (
        *((n, case.brain.shape) for n in (33, 100, 300, 1000)),
        (HCP_VOLUMES, HCP_SHAPE),
    ):
        write_long(case, count, shape)
        found = measure(applying("long.nii.gz", "field.nii"))
        sizes = (f"{mb:.0f} MB" for mb in (found.megabytes, 4 * count * prod(shape) / 2**20))
        yield [" × ".join(map(str, shape)), count, f"{found.cpu:.1f} s", *sizes]
