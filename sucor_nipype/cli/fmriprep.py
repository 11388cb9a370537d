"""Run fMRIPrep, with its own arguments, and with SuCor in TOPUP's place."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from importlib import metadata

from ..console import say
from ..errors import SucorError


def main(argv: Sequence[str] | None = None) -> int:
    try:
        version = metadata.version("fmriprep")
    except metadata.PackageNotFoundError:
        say(
            "sucor-fmriprep: error: fMRIPrep is not installed. Install sucor-nipype into "
            "its environment.",
            error=True,
        )
        return 1
    # fMRIPrep's configuration sets the start method of processes, and must load before Nipype.
    from fmriprep.cli.run import main as fmriprep_main

    from ..workflows.fmriprep import TESTED_SERIES, citing_in_reports, hook_into_fmriprep

    if ".".join(version.split(".")[:2]) not in TESTED_SERIES:
        say(
            f"sucor-fmriprep: warning: fMRIPrep {version} is not known to SuCor, which "
            "was tested with "
            f"{', '.join(TESTED_SERIES)}. The run stops if its workflow still has TOPUP.",
            error=True,
        )
    try:
        hook_into_fmriprep()
    except SucorError as error:
        say(f"sucor-fmriprep: error: {error}", error=True)
        return 1
    if argv is not None:
        sys.argv[1:] = argv
    with citing_in_reports():
        return int(fmriprep_main() or 0)
