"""A field carried to another run: when it is overruled, and what a fitted shim gains or costs."""

from __future__ import annotations

import warnings
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path

import nibabel as nb
import numpy as np

from sucor_nipype import estimate
from sucor_nipype.core.space.image import EpiImage, Image
from sucor_nipype.core.space.types import Encoding
from sucor_nipype.io.encoding import parse_direction
from sucor_nipype.io.text import read_json
from sucor_nipype.motion.coregistration import Coregistration, coregister_field
from sucor_nipype.motion.shim import with_shim
from sucor_nipype.simulation.protocols import PROTOCOLS, later_runs, scan_protocol

from .harness import DATA, Rows, count, in_parallel, median_and_worst
from .protocols import kept

# No constant was chosen on these seeds.
SEEDS = range(1000, 1002)
REAL = ("siemens", "canon", "ge", "phantom", "gel", "rat", "cord")


def as_epi(image: nb.Nifti1Image, direction: str, seconds: float) -> EpiImage:
    data = image.get_fdata(dtype=np.float32).reshape(*image.shape[:3], -1)[..., 0]
    return EpiImage(data.clip(0), image.affine, Encoding(*parse_direction(direction, ""), seconds))


def stored(base: Path) -> tuple[nb.Nifti1Image, str, float]:
    keys = read_json(base.with_suffix(".json"))
    return nb.load(f"{base}.nii.gz"), keys["PhaseEncodingDirection"], keys["TotalReadoutTime"]


def field_of(*pair: list) -> tuple[Image, Image]:
    with warnings.catch_warnings(action="ignore"):
        result = estimate(*pair)
    return tuple(
        Image(i.get_fdata(dtype="f4"), i.affine) for i in (result.fieldmap, result.corrected)
    )


def mislabelled(scan: EpiImage) -> EpiImage:
    return replace(scan, encoding=replace(scan.encoding, sign=-scan.encoding.sign))


def applied(field: Image, fit: Coregistration) -> Image:
    return with_shim(field, fit.sign, fit.shim)


def one_draw(draw: tuple[str, int]) -> tuple[float, ...]:
    name = "-".join(map(str, draw))
    pair = kept(name, partial(scan_protocol, *draw))
    field, head = field_of(pair.images, pair.directions, pair.readout_times)
    found = []
    for run in kept(f"{name}-runs", partial(later_runs, *draw)):
        scan = as_epi(run.images[0], run.directions[0], run.readout_times[0])
        fit = coregister_field(field, head, scan, is_reshimmed=None)
        shares = (run.left_beyond_constant(f.data) for f in (field, applied(field, fit)))
        found += [fit.sign != 1, *shares]
    return *found, coregister_field(field, head, mislabelled(scan)).sign == -1


def simulated() -> Rows:
    yield [
        *("Protocols", "Right labels overruled", "Wrong labels put right", "Same shim: share left"),
        *("Worst ratio to no shim terms", "New shim: share left without them", "With them"),
    ]
    draws = [*product(PROTOCOLS, SEEDS)]
    results = np.array(in_parallel(one_draw, draws))
    for kind in "dwi", "fmap", "bold":
        rows = results[[name.endswith(kind) for name, _ in draws]]
        overruled, plain, fitted, again, unfitted, refitted, mended = rows.T
        yield [
            *(
                f"`*_{kind}`",
                count([*map(bool, [*overruled, *again])]),
                count([*map(bool, mended)]),
            ),
            *(median_and_worst(fitted), f"{max(fitted / plain):.2f}"),
            *map(median_and_worst, (unfitted, refitted)),
        ]


def real() -> Rows:
    """The scans are those that a pair's estimate did not see, or else its own."""
    yield ["Case", "Right labels overruled", "Wrong labels put right", "A shim was fitted"]
    for name in REAL:
        folder = DATA / "pairs" / name
        field, head = field_of(
            *map(list, zip(*(stored(folder / s) for s in ("pos", "neg")), strict=True))
        )
        prefix = "check_" if (folder / "check_pos.json").exists() else ""
        scans = [as_epi(*stored(folder / f"{prefix}{side}")) for side in ("pos", "neg")]
        fits = [coregister_field(field, head, scan, is_reshimmed=None) for scan in scans]
        mended = [coregister_field(field, head, mislabelled(scan)).sign == -1 for scan in scans]
        overruled, shimmed = [fit.sign != 1 for fit in fits], [fit.shim.any() for fit in fits]
        yield [f"`{name}`", *map(count, (overruled, mended, shimmed))]


def reshimmed() -> Rows:
    """The Siemens BOLD run, against the gradient-echo map that has its shim."""
    yield ["The pair's field", "Mean distance from the map (Hz)"]
    case, pair = DATA / "anatomy/one_shaded", DATA / "bids/sub-siemens/fmap/sub-siemens_dir"
    scans = (stored(Path(f"{pair}-{direction}_epi")) for direction in ("AP", "PA"))
    field, head = field_of(*map(list, zip(*scans, strict=True)))
    scan, (truth, mask) = (
        as_epi(*stored(case / "epi")),
        (nb.load(case / f"{n}.nii.gz").get_fdata() for n in ("reference_hz", "mask")),
    )
    for label, fits_shim in ("Moved rigidly", False), ("With the shim fitted", True):
        fit = coregister_field(field, head, scan, is_reshimmed=fits_shim)
        found = applied(field, fit).moved(fit.pose).on_grid(scan.affine, scan.data.shape)
        error = (found - truth)[mask > 0]
        yield [label, f"{np.abs(error - np.median(error)).mean():.2f}"]
