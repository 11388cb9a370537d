"""Estimate the off-resonance field from opposed scans, a gradient-echo map, or a scan and a T1w."""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from ..console import say
from ..errors import SucorError
from ..options import ESTIMATING, options_from
from .common import add_options, add_threads, execute, new_parser, print_status, spellings


def build_parser() -> argparse.ArgumentParser:
    parser = new_parser("sucor-estimate", __doc__)
    add = parser.add_argument
    add(
        "scans",
        nargs="+",
        type=Path,
        metavar="SCAN",
        help="3D or 4D scans, or a _phasediff, _phase1 or _fieldmap; the field takes the first "
        "one's grid",
    )
    add(
        "-o",
        *spellings("output-dir"),
        type=Path,
        required=True,
        metavar="DIR",
        help="the folder for the results",
    )
    add(
        *spellings("pe-dir"),
        nargs="+",
        action="extend",
        metavar="DIR",
        help="each scan's direction, such as j j-",
    )
    add(
        *spellings("readout-time"),
        nargs="+",
        action="extend",
        type=float,
        metavar="S",
        help="in seconds: one, or one a scan",
    )
    add(
        "--acqparams",
        type=Path,
        metavar="FILE",
        help="FSL's table, a row a volume, for one file with both polarities",
    )
    add(
        "--anatomy",
        type=Path,
        metavar="FILE",
        help="a T1w or T2w of the same head, for a scan that has no reverse scan",
    )
    add("--report", action="store_true", help="also write DIR/report.html")
    add("--t1w", type=Path, metavar="FILE", help="a T1w image for the report")
    add(
        *spellings("itk-warps"),
        action="store_true",
        help="also write each scan's ITK warp and scaling image",
    )
    add_options(parser, ESTIMATING)
    add_threads(parser)
    return parser


def run(args: argparse.Namespace) -> int:
    from ..core.parallel import threads
    from ..fieldmaps.estimation import solve
    from ..io.atomic import refuse_to_overwrite
    from ..io.encoding import Remedies
    from ..io.layout import EstimateFolder
    from ..io.nifti import open_image
    from ..io.phase import GradientEchoMap, files_of_map
    from ..io.scans import Scan
    from ..io.sources import load_sources
    from ..pipeline.estimate_folder import IMAGES, save_estimate
    from ..qc import assess

    options, folder = options_from(args, ESTIMATING), EstimateFolder(args.output_dir)
    inputs = [
        *args.scans,
        *(path for scan in args.scans for path in files_of_map(scan)),
        *(scan.with_name(scan.name.partition(".nii")[0] + ".json") for scan in args.scans),
    ]
    refuse_to_overwrite(
        [*inputs, *filter(None, [args.t1w, args.anatomy])],
        [*map(folder.image, IMAGES), folder.sidecar],
    )
    if args.acqparams and (args.scans[1:] or args.pe_dir or args.readout_time):
        raise SucorError(
            args.acqparams,
            "describes the volumes of one file",
            "Give one scan, and no --pe-dir or --readout-time",
        )
    scans: Sequence[Scan] | GradientEchoMap
    if args.acqparams:
        from ..fsl.topup import scans_by_acqparams

        scans = scans_by_acqparams(open_image(args.scans[0]), args.acqparams)
    else:
        stated = args.pe_dir, args.readout_time, None, bool(args.anatomy)
        scans = load_sources(args.scans, options, Remedies(), *stated)
    t1w = open_image(args.t1w).single() if args.t1w else None
    anatomy = open_image(args.anatomy) if args.anatomy else None
    args.output_dir.mkdir(parents=True, exist_ok=True)

    with threads(args.nthreads):
        solution = solve(scans, options, anatomy)
        result = assess(solution, options)
        if args.report or t1w:
            from ..reports.review import review_with_t1w, write_single_report

            # An image that the field was fitted to cannot judge it.
            reviewed = review_with_t1w(solution.field, result, None if solution.anatomy else t1w)
            result = replace(result, record=reviewed.record)
            if args.report:
                write_single_report(reviewed, args.output_dir)
        if args.itk_warps:
            from ..pipeline.itk_warps import write_itk_warps

            write_itk_warps(solution, args.output_dir)
        save_estimate(folder, solution, result)
    print_status(result.record)
    say(f"wrote {folder.image('fieldmap')}")
    return 0


def main(argv: Sequence[str] | None = None) -> int:
    return execute(build_parser(), run, argv)
