"""What the commands share: flags made from the options, threads, and errors without tracebacks."""

from __future__ import annotations

import argparse
import atexit
import gc
import os
import sys
from collections.abc import Callable, Sequence
from dataclasses import fields
from typing import Any

from .._version import __version__
from ..console import say
from ..errors import explain
from ..options import Options

BLAS_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)
# More threads than this gain little on one estimate.
MAX_DEFAULT_THREADS = 8


def new_parser(name: str, description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog=name, description=description, allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"sucor-nipype {__version__}")
    return parser


def spellings(*names: str) -> list[str]:
    """Each flag with hyphens, as NiPreps writes it, and with underscores, as BIDS-Apps do."""
    return list(
        dict.fromkeys(
            f"--{variant}" for name in names for variant in (name, name.replace("-", "_"))
        )
    )


def add_options(parser: Any, names: Sequence[str]) -> None:
    for option in fields(Options):
        if option.name not in names:
            continue
        flag, about = option.name.replace("_", "-"), option.metadata
        if about["kind"] is bool and option.default:
            parser.add_argument(
                *spellings(f"no-{flag}"),
                dest=option.name,
                action="store_false",
                help=f"do not {about['help']}",
            )
        elif about["kind"] is bool:
            parser.add_argument(*spellings(flag), action="store_true", help=about["help"])
        elif about["kind"] is tuple:
            words = f"{about['help']} (default: {' '.join(option.default)})"  # type: ignore[arg-type]
            parser.add_argument(
                *spellings(flag), nargs="+", default=option.default, metavar="SPACE", help=words
            )
        else:
            default = "" if option.default is None else " (default: %(default)s)"
            parser.add_argument(
                *spellings(flag),
                type=about["kind"],
                choices=about["choices"] or None,
                metavar=None if about["choices"] else "N",
                default=option.default,
                help=about["help"] + default,
            )


def positive(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive whole number")
    return int(text)


def available_cpus() -> int:
    """The CPUs that this job may use, which on a cluster are fewer than the machine has."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def add_threads(parser: argparse.ArgumentParser, *aliases: str) -> None:
    default = min(available_cpus(), MAX_DEFAULT_THREADS)
    parser.add_argument(
        "--nthreads",
        *aliases,
        type=positive,
        default=default,
        metavar="N",
        help="threads to use (default: the job's CPUs, up to 8)",
    )


def print_status(record: Any) -> None:
    from ..reports.estimators import summary_of

    for warning in record.warnings:
        say(f"warning: {warning}", error=True)
    say(f"{record.status}: {summary_of(record)}")
    for flag in record.flags:
        say(f"  {flag.reason}")
    for note in record.notes:
        say(f"note: {note.reason}")


def execute(
    parser: argparse.ArgumentParser,
    run: Callable[[argparse.Namespace], int],
    argv: Sequence[str] | None,
    numerical: bool = True,
) -> int:
    args = parser.parse_args(argv)
    if numerical and "numpy" not in sys.modules:
        # SuCor makes its own threads. Set before NumPy loads, this keeps BLAS from starting any.
        os.environ.update(dict.fromkeys(BLAS_VARIABLES, "1"))
        # Imports make many objects and little garbage, so searches for it can be rare.
        gc.set_threshold(200_000)
        atexit.register(gc.freeze)
    if numerical and os.path.expanduser("~") == "~":
        os.environ["HOME"] = os.devnull  # pybids cannot be imported by a user who has no home
    try:
        return run(args)
    except KeyboardInterrupt:
        say(f"{parser.prog}: interrupted", error=True)
        return 130
    except Exception as error:
        if (problem := explain(error)) is None:
            raise
        say(f"{parser.prog}: error: {problem}", error=True)
        return 1
