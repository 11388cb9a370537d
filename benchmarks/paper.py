"""Print the paper's two tables for a pair of scans, a T1w and, if there is one, TOPUP's field."""

from __future__ import annotations

import argparse
import sys
import time
from collections.abc import Sequence
from pathlib import Path

import nibabel as nb
import numpy as np

from sucor_nipype import SucorError
from sucor_nipype.core.parallel import threads
from sucor_nipype.core.registration.epi import EpiRegistration
from sucor_nipype.core.registration.similarity import mutual_information
from sucor_nipype.core.space.image import EpiImage, Image
from sucor_nipype.core.space.types import Array
from sucor_nipype.core.tissue.masking import brain_mask
from sucor_nipype.core.tissue.statistics import diameter
from sucor_nipype.fieldmaps.estimation import solve
from sucor_nipype.fieldmaps.fieldmap import load_fieldmap
from sucor_nipype.io.encoding import Remedies
from sucor_nipype.io.nifti import open_image
from sucor_nipype.io.scans import load_scans
from sucor_nipype.options import Options
from sucor_nipype.qc.metrics import pair_agreement
from sucor_nipype.qc.t1w import compare_with_t1w
from sucor_nipype.transforms.resampling import unwarp_onto

from .harness import DATA, Rows, as_table, peers, scan_paths

# The paper's slices 27, 55 and 83 of 111.
HEIGHTS = (0.25, 0.5, 0.75)

parser = argparse.ArgumentParser(prog="python -m benchmarks.paper", description=__doc__)
parser.add_argument("scans", nargs=2, type=Path, metavar="SCAN", help="the opposed scans")
parser.add_argument("t1w", type=Path, metavar="T1W")
parser.add_argument("--topup-field", metavar="FILE", help="topup's --fout, for the first scan")
parser.add_argument("--topup-seconds", type=float, metavar="S", help="how long topup took")
parser.add_argument("--pe-dir", nargs=2, metavar="DIR", help="in place of the sidecars'")
parser.add_argument("--readout-time", nargs="+", type=float, metavar="S", help="likewise")


def corrected_pair(field: Array, volumes: Sequence[EpiImage]) -> list[Array]:
    """Every method's field goes through this: one resampler, and one fit of the head's motion."""
    on_grid = Image(field, volumes[0].affine)
    first, second = (
        Image(unwarp_onto(on_grid, volume, np.eye(4))[0], on_grid.affine) for volume in volumes
    )
    motion = EpiRegistration(first).align(second) if field.any() else np.eye(4)
    moved = unwarp_onto(on_grid, volumes[1], motion)[0]
    return [first.data, moved * (first.data.sum() / moved.sum())]


def tables(args: argparse.Namespace) -> tuple[list[list[object]], list[list[object]]]:
    scans = load_scans(args.scans, Options(), Remedies(), args.pe_dir, args.readout_time)
    grid = scans[0].series
    fields = {"Uncorrected": (np.zeros(grid.shape, np.float32), None)}
    if args.topup_field:
        field = load_fieldmap(args.topup_field, grid).hertz.on_grid(grid.affine, grid.shape)
        fields["TOPUP"] = field, args.topup_seconds
    for method in "ot", "refined":
        start = time.perf_counter()
        with threads(1):
            solution = solve(scans, Options(method=method))
        fields[f"SuCor `{method}`"] = solution.fit.field, time.perf_counter() - start
    pairs = {name: corrected_pair(field, solution.averages) for name, (field, _) in fields.items()}
    means = {name: (first + second) / 2 for name, (first, second) in pairs.items()}

    # The T1w is aligned once, to the mean of all corrections, so that it favours none.
    before, *corrected = means.values()
    consensus = Image(np.mean(corrected, axis=0), grid.affine)
    whole_t1w = open_image(args.t1w).opening()
    if not (anatomy := compare_with_t1w(whole_t1w, Image(before, grid.affine), consensus)):
        raise SucorError(args.t1w, "cannot be aligned to the scans", "Give one of the same head")
    t1w = anatomy.aligned.on_grid(grid.affine, grid.shape)
    mask = brain_mask(consensus, diameter(consensus))
    upward = next(a for a, (world, _) in enumerate(nb.io_orientation(grid.affine)) if world == 2)
    levels = [int(height * grid.shape[upward]) for height in HEIGHTS]

    whole: list[list[object]] = [["Method", "T1w MI", "Pair NCC", "RMSE", "Time"]]
    by_slice: list[list[object]] = [["Method", *(f"MI, slice {level}" for level in levels)]]
    for name, (_, seconds) in fields.items():
        ncc, rmse = pair_agreement([image[mask] for image in pairs[name]])
        information = mutual_information(means[name][mask], t1w[mask])
        took = "" if seconds is None else f"{seconds:.1f} s"
        whole.append([name, f"{information:.3f}", f"{ncc:.3f}", f"{rmse:.0f}", took])
        cuts = [[a.take(level, upward) for a in (means[name], t1w, mask)] for level in levels]
        by_slice.append([name, *(f"{mutual_information(a[m], b[m]):.3f}" for a, b, m in cuts)])
    return whole, by_slice


def on_siemens() -> Rows:
    folder, seconds = DATA / "pairs/siemens", peers()["siemens"]["topup"]["user_s"]
    topup = "--topup-field", folder / "topup_hz.nii.gz", "--topup-seconds", seconds
    arguments = *scan_paths("siemens"), folder / "T1w.nii.gz", *topup
    for left, right in zip(*tables(parser.parse_args(map(str, arguments))), strict=True):
        yield left + right[1:]


if __name__ == "__main__":
    try:
        print(*map(as_table, tables(parser.parse_args())), sep="\n\n")
    except SucorError as error:
        sys.exit(f"error: {error}")
