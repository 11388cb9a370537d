"""Take applytopup's command line, and correct scans with topup's or sucor-topup's files."""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from pathlib import Path

from ..errors import SucorError
from .common import add_threads, new_parser
from .like_fsl import execute_like_fsl, listed, warn

DATATYPES = {"char": "u1", "short": "i2", "int": "i4", "float": "f4", "double": "f8"}


def rows(text: str) -> list[int]:
    try:
        return [int(part) for part in listed(text)]
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not like 1,2") from None


def build_parser() -> argparse.ArgumentParser:
    parser = new_parser("sucor-applytopup", __doc__)
    add = parser.add_argument
    add("-i", "--imain", required=True, metavar="A,B", help="the scans, parted by commas")
    add("-a", "--datain", "--acqp", type=Path, required=True, metavar="FILE", help="acqparams")
    add(
        "-x",
        "--inindex",
        type=rows,
        required=True,
        metavar="1,2",
        help="each scan's row in acqparams and in _movpar.txt",
    )
    add("-t", "--topup", required=True, metavar="NAME", help="what topup got as --out")
    add("-o", "--out", required=True, metavar="NAME", help="the scans, corrected and merged")
    add(
        "-m",
        "--method",
        choices=("lsr", "jac"),
        default="lsr",
        help="least-squares restoration of opposed scans (default), or Jacobian modulation",
    )
    add(
        "-n",
        "--interp",
        choices=("spline", "trilinear"),
        default="spline",
        help="the interpolation of jac (default: spline)",
    )
    add(
        "-d",
        "--datatype",
        choices=("preserve", *DATATYPES),
        default="preserve",
        help="the output's type (default: that of the first scan)",
    )
    add("-v", "--verbose", action="store_true", help="accepted, and without effect")
    add_threads(parser, "--nthr")
    return parser


def run(args: argparse.Namespace) -> int:
    from ..core.parallel import threads
    from ..fsl import formats as fsl
    from ..fsl.applytopup import TopupCorrection
    from ..io.atomic import refuse_to_overwrite

    paths = [fsl.input_name(name) for name in listed(args.imain)]
    if not paths or len(paths) != len(args.inindex):
        cause = f"has {len(args.inindex)} rows for {len(paths)} scans"
        raise SucorError("--inindex", cause, "Give one for each")
    output = fsl.output_name(args.out, fsl.output_type())
    correction = TopupCorrection(paths, args.inindex, args.datain, args.topup)
    # As in FSL, the output may take the place of a scan, which it does only once it is whole.
    refuse_to_overwrite([args.datain, correction.path], [output])
    with threads(args.nthreads):
        cubic = args.interp == "spline"
        volumes = correction.restored() if args.method == "lsr" else correction.modulated(cubic)
        correction.write(output, volumes, DATATYPES.get(args.datatype))
    warn(paths[0], correction.warnings + fsl.namesakes([output]))
    return 0


def main(argv: Sequence[str] | None = None) -> int:
    return execute_like_fsl(build_parser(), run, argv)
