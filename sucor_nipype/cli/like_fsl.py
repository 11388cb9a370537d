"""What the stand-ins for FSL's programs share: FSL's way with flags, and being heard."""

from __future__ import annotations

import argparse
import os
import re
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import NoReturn

from ..console import say
from ..errors import SucorError, explain
from ..fsl.folder import pass_on
from .common import execute

SWITCHES = ("-v", "--verbose", "-h", "--help")


def usual_words(words: Sequence[str]) -> Iterator[str]:
    """FSL's flags as argparse takes them: a switch may have a value, and a value may be empty.

    A flag without a value is left out, as are the empty words of a script's unset variables.
    """
    for previous, word in zip(["", *words], words, strict=False):
        name, equals, value = word.partition("=")
        if name in SWITCHES:
            yield name
        elif previous in SWITCHES and re.fullmatch("true|false|0|1", word.lower()):
            continue
        elif word.strip() and not (name.startswith("-") and equals and not value):
            yield word


def configured(words: Sequence[str], parser: argparse.ArgumentParser) -> list[str]:
    """The arguments in a ``--config`` file. They go first, so that the command line wins."""
    finder = argparse.ArgumentParser(add_help=False, allow_abbrev=False, exit_on_error=False)
    finder.add_argument("--config", nargs="?")
    name = finder.parse_known_args(words)[0].config
    # FSL looks for its own files, such as b02b0.cnf, elsewhere. They hold only tuning.
    if not name or not os.path.isfile(name) or not os.path.getsize(name):
        return []
    from ..io.text import read_text  # late: it loads NumPy

    lines = (re.sub(r"(^|\s)#.*", "", line).strip() for line in read_text(Path(name)).splitlines())
    flags = (re.sub(r"\s*=\s*|\s+", "=", line, count=1) for line in lines)
    known = parser._option_string_actions
    return [flag for flag in usual_words([*flags]) if flag.partition("=")[0] in known]


def listed(text: str) -> list[str]:
    return [part.strip() for part in text.split(",") if part.strip()]


def warn(image: Path, warnings: Iterable[str]) -> None:
    for warning in warnings:
        say(f"warning: {warning}", error=True)
        pass_on("warning", f"{image.absolute()}: {warning}")


def execute_like_fsl(
    parser: argparse.ArgumentParser,
    run: Callable[[argparse.Namespace], int],
    argv: Sequence[str] | None,
    with_config: bool = False,
) -> int:
    """Run a program, and tell `sucor-as-fsl` how it went."""
    program, refuse = parser.prog.removeprefix("sucor-"), parser.error

    def refuse_aloud(message: str) -> NoReturn:
        pass_on("error", f"{program}: {message}")
        refuse(message)

    def run_aloud(args: argparse.Namespace) -> int:
        call = f"{program} on {os.path.abspath(args.imain)}"
        pass_on("started", call)
        try:
            status = run(args)
        except Exception as error:
            pass_on("error", f"{call}: {explain(error) or repr(error)}")
            raise
        finally:
            pass_on("ended", call)
        pass_on("done", program)
        return status

    vars(parser)["error"] = refuse_aloud
    words = [*usual_words(sys.argv[1:] if argv is None else argv)]
    try:
        earlier = configured(words, parser) if with_config else []
    except SucorError as error:
        refuse_aloud(str(error))
    return execute(parser, run_aloud, earlier + words)
