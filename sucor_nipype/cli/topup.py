"""Take topup's command line and write topup's files, with SuCor's field in them."""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from pathlib import Path

from ..console import say
from ..fsl.folder import pass_on
from ..options import options_from
from ..reports.methods import CREDIT
from .common import add_options, add_threads, new_parser, print_status
from .like_fsl import execute_like_fsl, warn

OPTIONS = ("method", "noise")
TUNING = (
    *("config", "warpres", "subsamp", "fwhm", "miter", "lambda", "ssqlambda", "estmov", "minmet"),
    *("regmod", "splineorder", "numprec", "interp", "scale", "regrid", "featout"),
)
THIRD_AXIS = "FSL does not accept phase encoding along the third axis, and may refuse these files."
OUTPUTS = {
    "out": "base name of _fieldcoef, _movpar.txt and _sucor.json (default: that of --imain)",
    "fout": "the field in Hz",
    "iout": "the corrected volumes",
    "dfout": "base name of each volume's warp",
    "jacout": "base name of each volume's Jacobian",
    "rbmout": "base name of each volume's rigid-body matrix",
    "logout": "a copy of _sucor.json, SuCor's record of the estimate",
}


def build_parser() -> argparse.ArgumentParser:
    parser = new_parser("sucor-topup", __doc__)
    parser.add_argument(
        "--imain", required=True, metavar="FILE", help="4D image with all the volumes"
    )
    parser.add_argument(
        "--datain",
        "--acqp",
        type=Path,
        required=True,
        metavar="FILE",
        help="acqparams, a row a volume",
    )
    for name, description in OUTPUTS.items():
        parser.add_argument(f"--{name}", metavar="NAME", help=description)
    for name in TUNING:
        parser.add_argument(f"--{name}", help=argparse.SUPPRESS)
    parser.add_argument("-v", "--verbose", action="store_true", help="accepted, and without effect")
    parser.add_argument("--debug", nargs="?", help="accepted, and without effect")
    add_options(parser, OPTIONS)
    add_threads(parser, "--nthr")
    parser.epilog = f"Accepted, and without effect: {', '.join(f'--{name}' for name in TUNING)}."
    return parser


def run(args: argparse.Namespace) -> int:
    from ..core.parallel import threads
    from ..fsl import formats as fsl
    from ..fsl.topup import TopupFiles, solve_like_topup
    from ..io.atomic import refuse_to_overwrite, write_json
    from ..io.nifti import open_image, stem
    from ..io.record import to_json
    from ..qc import assess

    if ignored := [f"--{name}" for name in TUNING if getattr(args, name) is not None]:
        say(f"{', '.join(ignored)}: no effect, as SuCor has nothing to tune.", error=True)
    image, output_type = fsl.input_name(args.imain), fsl.output_type()
    if args.featout:
        warn(image, ["the files of --featout are not written."])
    base = Path(args.out or image)
    movpar, sidecar = (base.with_name(stem(base) + end) for end in ("_movpar.txt", "_sucor.json"))
    records = dict.fromkeys([sidecar, Path(args.logout or sidecar)])
    images = [fsl.output_name(name, output_type) for name in (args.fout, args.iout) if name]
    images.append(fsl.output_name(base, output_type, "_fieldcoef"))
    # As in FSL, an image may take the place of the input, which it does only once it is whole.
    refuse_to_overwrite([args.datain], [*images, movpar, *records])
    refuse_to_overwrite([image], records)

    with threads(args.nthreads):
        solution = solve_like_topup(open_image(image), args.datain, args.method, args.noise)
        record = assess(solution, options_from(args, OPTIONS)).record
        files = TopupFiles(solution, output_type)
        writers = {
            "iout": files.corrected,  # first, since it reads the input again
            "fout": files.field,
            "dfout": files.warps,
            "jacout": files.jacobians,
            "rbmout": files.matrices,
        }
        for flag, write in writers.items():
            if name := getattr(args, flag):
                write(name)
        files.movpar(movpar)
        files.coefficients(base)
    for path in records:
        write_json(path, to_json(record))
    if any(scan.encoding.axis == 2 for scan in solution.scans):
        warn(image, [THIRD_AXIS])
    warn(image, fsl.namesakes(images))
    print_status(record)
    say(CREDIT)
    pass_on("warning", *(f"{image.absolute()}: {message}" for message in record.messages))
    return 0


def main(argv: Sequence[str] | None = None) -> int:
    return execute_like_fsl(build_parser(), run, argv, with_config=True)
