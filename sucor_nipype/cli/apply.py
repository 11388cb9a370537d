"""Correct a 3D or 4D scan with a field, in the scan's own grid."""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from pathlib import Path

from ..console import say
from ..errors import SucorError
from ..options import APPLYING, options_from
from .common import add_options, add_threads, execute, new_parser, spellings


def build_parser() -> argparse.ArgumentParser:
    parser = new_parser("sucor-apply", __doc__)
    add = parser.add_argument
    add("scan", type=Path, metavar="SCAN", help="the scan to correct")
    add(
        "--fieldmap",
        "--topup",
        required=True,
        metavar="FIELD",
        help="a field in Hz, or topup's --out name or coefficients",
    )
    add("-o", "--output", type=Path, required=True, metavar="OUT.nii.gz", help="the corrected scan")
    add(
        "--reference",
        type=Path,
        metavar="FILE",
        help="an undistorted image of the field's head, to register to the scan "
        "(default: the one that SuCor wrote beside the field)",
    )
    add(
        "--opposite",
        type=Path,
        metavar="SCAN",
        help="restore SCAN and this one into one image, by least squares",
    )
    add(
        *spellings("pe-dir"),
        nargs="+",
        action="extend",
        metavar="DIR",
        help="the scan's direction, then the opposite one's",
    )
    add(
        *spellings("readout-time"),
        nargs="+",
        action="extend",
        type=float,
        metavar="S",
        help="the readout time in seconds",
    )
    add(
        "--inindex",
        nargs="+",
        type=int,
        metavar="ROW",
        help="each scan's row in topup's _movpar.txt, counted from 1",
    )
    add(
        "--motion",
        type=Path,
        metavar="TSV",
        help="realign by the table that --realign wrote for another echo or part of this run",
    )
    add_options(parser, APPLYING)
    add_threads(parser)
    return parser


def run(args: argparse.Namespace) -> int:
    from ..core.parallel import threads
    from ..fieldmaps.fieldmap import find_field
    from ..io.atomic import refuse_to_overwrite
    from ..io.content import files_beside
    from ..io.encoding import Remedies
    from ..io.nifti import open_image
    from ..io.scans import open_scans
    from ..pipeline.fit import plan_correction
    from ..pipeline.write import write_corrected
    from ..qc.runs import diffusion_notes

    options = options_from(args, APPLYING)
    if not args.output.name.endswith((".nii", ".nii.gz")):
        raise SucorError(args.output, "is not named .nii or .nii.gz", "Add the extension")
    if args.opposite and (options.realign or args.motion):
        raise SucorError("--opposite", "cannot realign", "Correct each run by itself")
    paths = [args.scan] + [args.opposite] * bool(args.opposite)
    scans = open_scans(paths, options, Remedies(), args.pe_dir, args.readout_time)
    if args.inindex and len(args.inindex) != len(scans):
        raise SucorError(
            "--inindex", f"has {len(args.inindex)} rows for {len(scans)} scans", "Give one for each"
        )
    found = find_field(args.fieldmap, scans[0].series)
    reference_file = args.reference or found.reference
    inputs = [*paths, found.path, *filter(None, [reference_file])]
    refuse_to_overwrite(inputs, [args.output])
    # x.nii and x.nii.gz share their sidecars, and a table may serve the output that it lies beside.
    tables = [table for path in inputs for table in files_beside(path)]
    spared = [*tables, *filter(None, [args.motion])]
    reference = (
        open_image(reference_file).opening() if reference_file and options.register else None
    )
    if args.opposite and options.register and not (reference or args.inindex):
        remedy = "Give --inindex with topup's --out name, or else --reference"
        say(f"warning: any motion between the two scans is not corrected. {remedy}.", error=True)
    motions = [found.motion(row) for row in args.inindex] if args.inindex else [None] * len(scans)

    with threads(args.nthreads):
        corrections = [
            plan_correction(scan, found.field, options, reference, motion, head_motion=args.motion)
            for scan, motion in zip(scans, motions, strict=True)
        ]
        volumes = None
        if args.opposite:
            from ..pipeline.restoration import restored_volumes

            volumes = restored_volumes(*corrections)
        written = write_corrected(corrections[0], args.output, volumes, spared)
    for correction in corrections:
        for message in correction.messages():
            say(f"warning: {message}", error=True)
        for note in diffusion_notes(correction.record):
            say(f"note: {note.reason}")
    for path in args.output, *written.values():
        say(f"wrote {path}")
    return 0


def main(argv: Sequence[str] | None = None) -> int:
    return execute(build_parser(), run, argv)
