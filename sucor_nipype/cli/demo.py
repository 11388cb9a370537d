"""Simulate a head with a known field, run the BIDS-App on it, and print the error."""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from pathlib import Path

from ..console import say
from . import app
from .common import add_options, execute, new_parser


def build_parser() -> argparse.ArgumentParser:
    parser = new_parser("sucor-demo", __doc__)
    parser.add_argument(
        "folder",
        type=Path,
        nargs="?",
        default=Path("sucor-demo"),
        metavar="DIR",
        help="where to work (default: %(default)s)",
    )
    add_options(parser, ("method",))
    return parser


def run(args: argparse.Namespace) -> int:
    import nibabel as nb
    import numpy as np

    from ..demo.dataset import write_dataset
    from ..io.nifti import open_image, write_image

    raw, out = args.folder.absolute() / "bids", args.folder.absolute() / "derivatives"
    say(f"Simulating a head in {raw}")
    truth = write_dataset(raw)
    write_image(args.folder / "truth_hz.nii.gz", nb.Nifti1Image(truth.field, truth.affine))
    if status := app.main([str(raw), str(out), "participant", "--method", args.method]):
        return status
    field = (
        open_image(out / "sub-demo/fmap/sub-demo_fmapid-pepolar_desc-preproc_fieldmap.nii.gz")
        .single()
        .data
    )
    for name, error in ("uncorrected", truth.field), ("SuCor", field - truth.field):
        inside = np.abs(error[truth.brain])
        rms, worst = np.sqrt(np.mean(inside**2)), np.percentile(inside, 99)
        say(
            f"Error against the true field, {name + ':':12} {rms:5.2f} Hz RMS, {worst:5.2f} Hz at "
            "the 99th percentile"
        )
    say(f"Report: {out / 'sub-demo.html'}")
    return 0


def main(argv: Sequence[str] | None = None) -> int:
    return execute(build_parser(), run, argv)
