"""Correct a 3D or 4D scan with a field, in the scan's own grid."""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from itertools import zip_longest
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
        metavar="FIELD",
        help="a field in Hz, a gradient-echo map, or topup's --out name or coefficients; "
        "--realign works without one",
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
    from ..fsl.formats import pose_of_row
    from ..io.atomic import refuse_to_overwrite, unwritable_as_error
    from ..io.content import files_beside
    from ..io.encoding import DIRECTION, READOUT, Remedies, assumptions
    from ..io.motion import poses_path
    from ..io.nifti import open_image, stem
    from ..io.phase import files_of_map
    from ..io.scans import load_scans
    from ..io.sidecars import read_metadata
    from ..pipeline.fields import open_field
    from ..pipeline.fit import fit, fit_scan
    from ..pipeline.resample import CorrectedScan
    from ..pipeline.runs import Run
    from ..pipeline.write import files_for, sparing, write

    options, output = options_from(args, APPLYING), args.output
    if not output.name.endswith((".nii", ".nii.gz")):
        raise SucorError(output, "is not named .nii or .nii.gz", "Add the extension")
    if args.opposite and (options.realign or args.motion):
        raise SucorError("--opposite", "cannot realign", "Correct each run by itself")
    stated = {DIRECTION: args.pe_dir, READOUT: args.readout_time}
    overrides = {key: values[0] for key, values in stated.items() if values}
    paths = [args.scan, args.opposite] if args.opposite else [args.scan]
    metadata = None
    if not args.fieldmap:
        if not (options.realign or args.motion) or args.reference or args.inindex:
            raise SucorError("--fieldmap", "is missing", "Give a field, or only --realign")
        known = read_metadata(args.scan) | overrides
        metadata = [known | assumptions(known, options, str(args.scan))]
    scans = load_scans(paths, options, Remedies(), args.pe_dir, args.readout_time, metadata)
    if args.inindex and len(args.inindex) != len(scans):
        raise SucorError(
            "--inindex", f"has {len(args.inindex)} rows for {len(scans)} scans", "Give one for each"
        )
    fieldmap, inputs, poses = None, [*paths], []
    if args.fieldmap:
        reference = open_image(args.reference) if args.reference else None
        with threads(args.nthreads):
            fieldmap = open_field(args.fieldmap, scans[0].series, reference)
        assert fieldmap.path
        inputs += [fieldmap.path, *([Path(fieldmap.reference.name)] if fieldmap.reference else [])]
        inputs += [*files_of_map(fieldmap.path), *filter(None, [args.reference])]
        poses = [pose_of_row(fieldmap.path, fieldmap.hertz, row) for row in args.inindex or ()]
    refuse_to_overwrite(inputs, [output])
    inputs += [table for path in inputs for table in files_beside(path)]
    inputs += [args.motion, poses_path(args.motion)] if args.motion else []
    if fieldmap and args.opposite and options.register and not (fieldmap.reference or poses):
        remedy = "Give --inindex with topup's --out name, or else --reference"
        say(f"warning: any motion between the two scans is not corrected. {remedy}.", error=True)
    runs = [Run([scan], fieldmap, pose, args.motion) for scan, pose in zip_longest(scans, poses)]
    with threads(args.nthreads):
        if args.opposite:
            from ..pipeline.restoration import restored_volumes

            fits = fit(runs, options)
            volumes = restored_volumes(*fits)
        else:
            with unwritable_as_error(output):
                scratch = next(folder for folder in output.absolute().parents if folder.exists())
            fits, volumes = [fit_scan(runs[0], options, overrides, scratch)], None
        results, files = [*map(CorrectedScan, fits)], files_for(output)
        if fits[0].model.realigned:
            files["mask"] = output.with_name(f"{stem(output)}_desc-brain_mask.nii.gz")
        written = write(results[0], sparing(files, inputs, results[0]), volumes)
    for result in results:
        for message in result.messages():
            say(f"warning: {message}", error=True)
        for note in result.record.notes:
            if note.code in ("eddy_currents_remain", "shim_fitted"):
                say(f"note: {note.reason}")
    for path in written.values():
        say(f"wrote {path}")
    return 0


def main(argv: Sequence[str] | None = None) -> int:
    return execute(build_parser(), run, argv)
