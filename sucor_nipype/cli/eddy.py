"""Take eddy's command line and write eddy's files: eddy currents, motion and outlier slices."""

from __future__ import annotations

import argparse
from collections.abc import Iterator, Sequence
from pathlib import Path

from ..console import say
from .common import add_threads, new_parser
from .like_fsl import execute_like_fsl, listed, warn

TUNING = (
    *("slm", "fwhm", "nvoxhp", "ff", "interp", "extrap", "epvalid", "initrand", "covfunc", "hpcf"),
    *("hypar", "wss", "ol_nstd", "ol_nvox", "ol_type", "ol_ec", "ol_ss", "ol_pos", "ol_sqr"),
    *("b_range", "s2v_niter", "s2v_fwhm", "s2v_lambda", "s2v_interp", "mbs_niter", "mbs_lambda"),
    *("mbs_ksp", "lsr_lambda", "b0_flm", "b0_slm", "session", "debug", "dont_sep_offs_move"),
    *("sep_offs_move", "offset_model", "dont_peas", "peas", "b0_peas", "data_is_shelled", "fep"),
    *("very_verbose", "log_timings", "rms"),
)
# What SuCor does not do, and the values that ask for none of it.
UNSUPPORTED = {
    "resamp": ("each volume is corrected by itself, with the Jacobian", ("jac",)),
    "rep_noise": ("replaced slices get no noise", ()),
    **dict.fromkeys(("b0_only", "dwi_only"), ("all volumes are corrected and written", ())),
    **dict.fromkeys(("init", "init_s2v", "init_mbs"), ("the fit makes its own start", ())),
    **dict.fromkeys(
        ("fields", "dfields", "history", "range_cnr_maps", "with_outliers", "write_predictions"),
        ("those files are not written", ()),
    ),
}
SWITCHES = {
    "repol": "replace outlier slices by their prediction",
    "estimate_move_by_susceptibility": "fit the field's change with pitch and roll",
    "dont_mask_output": "keep what some volume did not measure, and write a mask of the rest",
    "cnr_maps": "also write the b=0 volumes' SNR and each shell's CNR",
    "residuals": "also write each volume's difference from its prediction",
}
OFF = ("false", "0")


def switch(text: str) -> bool:
    if text.lower() not in (*OFF, "true", "1"):
        raise argparse.ArgumentTypeError(f"{text!r} is neither true nor false")
    return text.lower() not in OFF


def orders(text: str) -> list[int]:
    if not all(part.isdecimal() for part in listed(text)):
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number, or a list of them")
    return [*map(int, listed(text))]


def build_parser() -> argparse.ArgumentParser:
    parser = new_parser("sucor-eddy", __doc__)
    add = parser.add_argument
    add("--imain", required=True, metavar="NAME", help="the 4D series")
    add("--mask", required=True, metavar="NAME", help="a brain mask, for the summaries")
    add("--acqp", type=Path, required=True, metavar="FILE", help="acqparams")
    add("--index", type=Path, required=True, metavar="FILE", help="each volume's row, from 1")
    add("--bvecs", type=Path, required=True, metavar="FILE", help="the gradient directions")
    add("--bvals", type=Path, required=True, metavar="FILE", help="the b-values")
    add("--out", required=True, metavar="NAME", help="base name of the outputs")
    add("--topup", metavar="NAME", help="what topup got as --out")
    add("--field", metavar="NAME", help="a field in Hz, in place of --topup")
    add("--field_mat", type=Path, metavar="FILE", help="FLIRT matrix from it to the first volume")
    add(
        "--slspec",
        type=Path,
        metavar="FILE",
        help="a row of slices for each excitation, in time order",
    )
    add("--json", type=Path, metavar="FILE", help="a sidecar with SliceTiming")
    add("--mb", type=int, default=1, metavar="N", help="the multiband factor")
    add("--mb_offs", type=int, default=0, metavar="N", help="-1 or 1 if an end slice was removed")
    models = "movement", "linear", "quadratic", "cubic"
    add("--flm", choices=models, help="the eddy-current field; cubic is taken as quadratic")
    add("--niter", type=int, metavar="N", help="0 for no fit; other numbers have no effect")
    add(
        "--mporder", type=orders, default=[0], metavar="N", help="over 0 for slice-to-volume motion"
    )
    add("--ref_scan_no", type=int, default=0, metavar="N", help="the result has its head position")
    for name, words in SWITCHES.items():
        add(f"--{name}", nargs="?", const=True, type=switch, metavar="BOOL", help=words)
    for name in *TUNING, *UNSUPPORTED:
        add(f"--{name}", nargs="?", const="true", help=argparse.SUPPRESS)
    add("-v", "--verbose", action="store_true", help="accepted, and without effect")
    add_threads(parser, "--nthr")
    parser.epilog = (
        f"Accepted, and without effect: {', '.join(f'--{name}' for name in TUNING)}. "
        f"Accepted, with a warning: {', '.join(f'--{name}' for name in UNSUPPORTED)}."
    )
    return parser


def unsupported(args: argparse.Namespace) -> Iterator[str]:
    for name, (instead, harmless) in UNSUPPORTED.items():
        if (getattr(args, name) or "false").lower() not in (*OFF, *harmless):
            yield f"--{name} is not supported: {instead}."


def run(args: argparse.Namespace) -> int:
    from ..core.parallel import threads
    from ..fsl import formats as fsl
    from ..fsl.eddy_inputs import EddyInputs
    from ..fsl.eddy_outputs import EddyFiles
    from ..reports.methods import EDDY_CREDIT

    with threads(args.nthreads):
        inputs = EddyInputs(args)
        files = EddyFiles(inputs, args.out, fsl.output_type())
        messages = files.write(
            bool(args.repol), not args.dont_mask_output, bool(args.cnr_maps), bool(args.residuals)
        )
    warn(Path(inputs.series.name), [*unsupported(args), *messages])
    say(EDDY_CREDIT)
    return 0


def main(argv: Sequence[str] | None = None) -> int:
    return execute_like_fsl(build_parser(), run, argv)
