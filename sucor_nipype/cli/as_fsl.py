"""Run any command with SuCor as its topup and applytopup and, if asked, its eddy."""

from __future__ import annotations

import argparse
import os
import shlex
import signal
import subprocess
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory

from ..console import say
from ..errors import SucorError
from ..fsl.folder import (
    MESSAGES_VARIABLE,
    eddy_names,
    environment_for,
    installed_fsl,
    passed_on,
    write_folder,
)
from ..reports.methods import CREDIT, EDDY_CREDIT
from .common import execute, new_parser

NEVER_CALLED = (
    "SuCor's topup was never called, so do not credit it. If the command ran FSL's own, or left "
    "jobs in a queue that will find this FSLDIR gone, use `sucor-as-fsl --write DIR`, and have the "
    "command take DIR for FSL."
)
FROM_KEYBOARD = (signal.SIGINT, signal.SIGQUIT)
FORWARDED = (
    *FROM_KEYBOARD,
    *(
        signal.SIGHUP,
        signal.SIGTERM,
        signal.SIGUSR1,
        signal.SIGUSR2,
        signal.SIGALRM,
        signal.SIGXCPU,
    ),
)


def build_parser() -> argparse.ArgumentParser:
    parser = new_parser("sucor-as-fsl", __doc__)
    parser.add_argument(
        "--write",
        type=Path,
        metavar="DIR",
        help="run nothing, and leave a folder to put on PATH and to use as FSLDIR",
    )
    parser.add_argument("--eddy", action="store_true", help="take the place of eddy too")
    parser.add_argument(
        "command", nargs=argparse.REMAINDER, metavar="COMMAND", help="the command and its arguments"
    )
    return parser


def run(args: argparse.Namespace) -> int:
    command = args.command[args.command[:1] == ["--"] :]
    if bool(command) == bool(args.write):
        raise SucorError("COMMAND", "either it or --write is needed", "Give one of the two")
    fsl = installed_fsl(os.environ)
    eddy = eddy_names(fsl, os.environ) if args.eddy else ()
    if args.write:
        write_folder(args.write.absolute(), fsl, eddy)
        say(f'export FSLDIR={shlex.quote(str(args.write.absolute()))}; export PATH="$FSLDIR:$PATH"')
        return 0

    with TemporaryDirectory(prefix="sucor-as-fsl-") as scratch:
        folder, messages = Path(scratch, "fsl"), Path(scratch, "messages.txt")
        write_folder(folder, fsl, eddy)
        messages.touch()
        environment = environment_for(folder, os.environ) | {MESSAGES_VARIABLE: str(messages)}
        status = run_through(command, environment)
        for line in dict.fromkeys(closing_words(passed_on(messages))):
            say(f"sucor-as-fsl: {line}", error=True)
    if status < 0:  # the command died of a signal, so this process does too
        with suppress(OSError):
            signal.signal(-status, signal.SIG_DFL)
        os.kill(os.getpid(), -status)
    return status


def closing_words(messages: Mapping[str, list[str]]) -> Iterator[str]:
    """Errors come last, where they are seen."""
    if "topup" in messages["done"]:
        yield CREDIT
    elif not any(
        text.startswith(("topup", "eddy")) for text in messages["started"] + messages["error"]
    ):
        yield f"warning: {NEVER_CALLED}"
    if "eddy" in messages["done"]:
        yield EDDY_CREDIT
    yield from (f"warning: {text}" for text in messages["warning"])
    yield from (f"error: {text}" for text in messages["error"])
    for call in Counter(messages["started"]) - Counter(messages["ended"]):
        yield f"error: {call} had not finished when the command ended."


def run_through(command: Sequence[str], environment: Mapping[str, str]) -> int:
    """Run a command with this process's files, and hand it this process's signals."""
    children: list[subprocess.Popen[bytes]] = []
    early: list[int] = []

    def forward(number: int, _frame: object) -> None:
        if not children:
            early.append(number)
        elif not (number in FROM_KEYBOARD and in_foreground()):  # then the command has it already
            children[0].send_signal(number)

    caught = [number for number in FORWARDED if signal.getsignal(number) is not signal.SIG_IGN]
    earlier = {number: signal.signal(number, forward) for number in caught}
    try:
        children.append(subprocess.Popen(command, env=environment, close_fds=False))
        for number in early:
            children[0].send_signal(number)
        return children[0].wait()
    except OSError as error:
        problem = SucorError(command[0], f"cannot be run ({error.strerror})", "Check it, and PATH")
        say(f"sucor-as-fsl: error: {problem}", error=True)
        return 127 if isinstance(error, FileNotFoundError) else 126
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler)


def in_foreground() -> bool:
    with suppress(OSError), open("/dev/tty", "rb") as terminal:
        return os.tcgetpgrp(terminal.fileno()) == os.getpgrp()
    return False


def main(argv: Sequence[str] | None = None) -> int:
    return execute(build_parser(), run, argv, numerical=False)
