"""Fields from gradient-echo maps, beside niimath's, which follows FSL's fsl_prepare_fieldmap."""

from __future__ import annotations

import json
from dataclasses import replace
from functools import partial
from itertools import permutations, product
from pathlib import Path

import nibabel as nb
import numpy as np
from scipy.ndimage import distance_transform_edt

from sucor_nipype.core.space.image import Image
from sucor_nipype.core.space.rigid import rigid_about
from sucor_nipype.core.space.types import Encoding
from sucor_nipype.io.encoding import parse_direction
from sucor_nipype.io.nifti import ImageFile
from sucor_nipype.io.scans import Scan
from sucor_nipype.options import Options
from sucor_nipype.pipeline.fields import open_field
from sucor_nipype.pipeline.fit import fit
from sucor_nipype.pipeline.runs import Run
from sucor_nipype.simulation.cases import Case
from sucor_nipype.simulation.phase import TESLAS, SimulatedMap, scan_with_map

from .harness import BIN, DATA, Rows, alternate, count, in_parallel, median_and_worst, run
from .protocols import kept

# No constant was chosen on these seeds. Each has its own one of the 48 orders of storage.
SEEDS = range(1000, 1048)
ORDERS = [
    np.c_[axes, flips] for axes in permutations(range(3)) for flips in product((1, -1), repeat=3)
]
FORMS = "phasediff", "phase1", "fieldmap"


def by_niimath(case: Case, measured: SimulatedMap, folder: Path) -> np.ndarray:
    """It is given the true brain and head position, and its field is carried on past the brain."""
    affine, first = case.images[0].affine, measured.echoes[0]
    centre = nb.affines.apply_affine(affine, (np.array(case.truth.shape) - 1) / 2)
    pose = rigid_about(np.r_[np.radians(case.motion[:3]), case.motion[3:]], centre)
    brain = (
        Image(np.float32(case.region), affine).on_grid(pose @ measured.affine, first.shape) > 0.5
    )
    images = {"phase": measured.files("phasediff")["phasediff"][0], "brain": np.abs(first) * brain}
    for name, data in images.items():
        nb.save(nb.Nifti1Image(np.float32(data), measured.affine), folder / f"{name}.nii")
    gap_ms = 1000 * np.diff(measured.echo_times)[0]
    paths = [folder / f"{name}.nii.gz" for name in ("phase", "brain", "field")]
    run(
        [
            BIN / "niimath",
            paths[0].with_suffix(""),
            "-fmapprep",
            paths[1].with_suffix(""),
            gap_ms,
            paths[2],
        ]
    )
    hertz = nb.load(paths[2]).get_fdata(dtype="f4") / np.float32(2 * np.pi)
    nearest = distance_transform_edt(hertz == 0, return_distances=False, return_indices=True)
    return Image(hertz[tuple(nearest)], pose @ measured.affine).on_grid(affine, case.truth.shape)


def one_draw(seed: int) -> tuple[float, ...]:
    (case, measured), folder = kept(f"map-{seed}", partial(scan_with_map, seed)), Path(str(seed))
    path = measured.save(folder / "sub-01", FORMS[seed // 4 % 3], ORDERS[seed % 48])
    turn = ORDERS[7 * seed % 48]
    image, (axis, sign) = (
        case.images[0].as_reoriented(turn),
        parse_direction(case.directions[0], ""),
    )
    encoding = Encoding(int(turn[axis, 0]), sign * int(turn[axis, 1]), case.readout_times[0])
    scan = Scan(ImageFile(image, "scan"), encoding)
    field = open_field(str(path), scan.series, None)
    (found,) = fit([Run([scan], field)], Options())
    corrected = nb.Nifti1Image(found.unwarped_reference().data, image.affine)
    wrong = replace(scan, encoding=replace(encoding, sign=-encoding.sign))
    others = wrong, replace(scan, series=ImageFile(corrected, "scan"))
    signs = [each.coregistration.sign for each in fit([Run([s], field) for s in others], Options())]
    hertz = Image(found.field_in_ref, image.affine).on_grid(case.images[0].affine, case.truth.shape)
    return (
        *map(case.left_beyond_constant, (hertz, by_niimath(case, measured, folder))),
        *(found.coregistration.sign != 1, signs[0] == -1, signs[1] == 0),
    )


def simulated() -> Rows:
    yield [
        *("Field strength", "Share left", "By niimath", "Right sign overruled"),
        *("Wrong sign put right", "Corrected run left alone"),
    ]
    results = np.array(in_parallel(one_draw, SEEDS))
    for tesla in sorted({*TESLAS}):
        ours, theirs, *flags = results[[TESLAS[s % len(TESLAS)] == tesla for s in SEEDS]].T
        counts = (count([*map(bool, each)]) for each in flags)
        yield [f"{tesla:g} T", *map(median_and_worst, (ours, theirs)), *counts]


def reference() -> Rows:
    """The BIDS-App with no option, by the reference scorer; and the CPU time of the field alone."""
    yield ["Subject", "Share left", "In the most displaced tenth", "`sucor-estimate`, CPU s"]
    bids, names = DATA / "bids_fieldmaps", ("siemens", "simdiff", "simphases", "sim7t")
    run([BIN / "sucor", bids, "derivatives", "participant", "--participant-label", *names])
    for name in names:
        scores = run([BIN / "python", DATA.parent / "score_fieldmap.py", bids, name, "derivatives"])
        source = min(bids.glob(f"sub-{name}/fmap/*_phase*.nii.gz"))
        cost = alternate({name: [BIN / "sucor-estimate", source, "-o", "out", "--nthreads", 1]}, 3)
        yield [f"`{name}`", *json.loads(scores).values(), f"{cost[name].cpu:.2f}"]
