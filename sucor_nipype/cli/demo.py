"""Simulate six heads, run the BIDS-App on them, and print how far it is from the truth."""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from ..console import say
from . import app
from .common import add_options, execute, new_parser

if TYPE_CHECKING:
    from ..simulation.diffusion import SimulatedDwi

SUBJECTS = {
    "demo": ("Error against the true field", "truth_hz.nii.gz"),
    "gradient": ("The same for gradient echoes", "truth_gradient_hz.nii.gz"),
    "single": ("The same from one scan and a T1w", "truth_single_hz.nii.gz"),
    "phase": ("The same from a gradient-echo map", "truth_phase_hz.nii.gz"),
    "dwi": ("The same from a DWI and a reverse b=0", "truth_dwi_hz.nii.gz"),
}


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

    from ..io.nifti import open_image, write_image
    from ..simulation.dataset import write_dataset

    raw, out = args.folder.absolute() / "bids", args.folder.absolute() / "derivatives"
    say(f"Simulating two pairs, a DWI, and runs with a phase map, a T1w or nothing, in {raw}")
    truths = write_dataset(raw)
    flags = "--overwrite", "--method", args.method
    if status := app.main([str(raw), str(out), "participant", *flags]):
        return status
    for subject, (title, name) in SUBJECTS.items():
        truth = truths[subject]
        write_image(args.folder / name, nb.Nifti1Image(truth.field, truth.affine))
        path = next((out / f"sub-{subject}/fmap").glob("*_desc-preproc_fieldmap.nii.gz"))
        field = open_image(path).single().data
        for label, error in ("uncorrected:", truth.field), ("SuCor:", field - truth.field):
            inside = np.abs(error[truth.brain])
            rms, middle = np.sqrt(np.mean(inside**2)), np.median(inside)
            say(f"{title}, {label:12} {rms:5.2f} Hz RMS, {middle:5.2f} Hz at the median")
        if truth.activation:
            write_image(args.folder / "truth_activation.nii.gz", truth.activation)
        if truth.dwi:
            say(diffusion_summary(truth.dwi, path, out / f"sub-{subject}/dwi"))
        say(f"Report: {out / f'sub-{subject}.html'}")
    say(f"The run with no field was corrected for motion alone. Report: {out / 'sub-bare.html'}")
    return 0


def diffusion_summary(truth: SimulatedDwi, fieldmap: Path, folder: Path) -> str:
    import numpy as np

    from ..io.motion import as_motions, read_motion
    from ..io.nifti import open_image
    from ..io.record import Record, read_record

    series = open_image(next(folder.glob("*_dwi.nii.gz")))
    motions = as_motions(read_motion(next(folder.glob("*motion*.tsv"))), series)
    before, after = (truth.error_mm(found, truth.eddy) for found in (None, np.array(motions)))
    (target,) = read_record(fieldmap.with_suffix("").with_suffix(".json"), Record).targets
    assert target.diffusion
    lost = (truth.losses > 0) & truth.brain.any(axis=(0, 1))
    found = sum(lost[n, dark].sum() for n, dark in enumerate(target.diffusion.outlier_slices))
    return (
        f"Head motion in the DWI: {before.mean():.2f} mm, of which {after.mean():.2f} mm is left. "
        f"{found} of the {lost.sum()} slices that lost signal were replaced."
    )


def main(argv: Sequence[str] | None = None) -> int:
    return execute(build_parser(), run, argv)
