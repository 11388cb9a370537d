"""Correct the EPI runs of a BIDS dataset for distortion, head motion and eddy currents."""

from __future__ import annotations

import argparse
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ..options import EVERY, options_from
from ..telemetry import without_telemetry
from .common import (
    MAX_DEFAULT_THREADS,
    add_options,
    available_cpus,
    execute,
    new_parser,
    positive,
    spellings,
)


def absolute(text: str) -> Path:
    return Path(os.path.abspath(text))


def gigabytes(text: str) -> float:
    if not (match := re.fullmatch(r"(\d+\.?\d*)\s*([KMGT]?)I?B?", text.upper())) or not float(
        match[1]
    ):
        raise argparse.ArgumentTypeError(
            f"{text!r} is not an amount of memory, such as 8000 (MB) or 8G"
        )
    return float(match[1]) * 1024.0 ** ("KMGT".index(match[2] or "M") - 2)


def override(text: str) -> tuple[str, str]:
    if not (match := re.fullmatch(r"(.+)=([ijk]-?)", text)):
        raise argparse.ArgumentTypeError(f"{text!r} is not like dir-AP=j-")
    return match[1], match[2]


def build_parser() -> argparse.ArgumentParser:
    parser = new_parser("sucor", __doc__)
    parser.add_argument("bids_dir", type=absolute, help="the root of the raw dataset")
    parser.add_argument(
        "output_dir", type=absolute, help="the folder for the derivatives and reports"
    )
    parser.add_argument(
        "analysis_level",
        choices=("participant", "group"),
        help="correct subjects, or sum up a study",
    )

    add = parser.add_argument_group("what to correct").add_argument
    several: dict[str, Any] = {"nargs": "+", "action": "extend", "default": []}
    add(
        *spellings("participant-label"),
        **several,
        metavar="LABEL",
        help="subjects, with or without sub- (default: all)",
    )
    add(
        *spellings("session-label"),
        **several,
        metavar="LABEL",
        help="sessions, with or without ses- (default: all)",
    )
    add(
        *spellings("bids-filter-file"),
        type=absolute,
        metavar="FILE",
        help="JSON filters, as in fMRIPrep",
    )
    add(
        *spellings("pe-dir"),
        **several,
        type=override,
        metavar="TEXT=DIR",
        help="the direction of the scans whose names contain TEXT",
    )
    add(
        "--undistorted",
        **several,
        metavar="TEXT",
        help="take the scans whose names contain TEXT as undistorted, with a readout time of 0",
    )
    add(
        "--overwrite",
        action="store_true",
        help="replace results that were made with other settings, or by another release",
    )
    add(
        *spellings("dry-run"),
        action="store_true",
        help="print which field each run would get, and why",
    )
    how = parser.add_argument_group("how")
    defaults = {
        "realign": "correct head motion and, in a DWI, eddy currents and outlier slices",
        "from-anatomy": "fit a field to the T2w or T1w for the runs that no field map serves",
    }
    for flag, words in defaults.items():
        name = flag.replace("-", "_")
        how.add_argument(
            *spellings(flag), action="store_true", default=True, help=f"{words} (default)"
        )
        how.add_argument(
            *spellings(f"no-{flag}"), action="store_false", dest=name, help=f"do not {words}"
        )
    add_options(how, [name for name in EVERY if name not in defaults])

    add = parser.add_argument_group("resources").add_argument
    add(
        *spellings("nprocs", "n-cpus", "nthreads"),
        type=positive,
        metavar="N",
        help="CPUs in all (default: the job's)",
    )
    add(
        *spellings("omp-nthreads"),
        type=positive,
        metavar="N",
        help="threads for one step (default: 1 for many subjects, else up to 8)",
    )
    add(
        *spellings("mem", "mem-mb"),
        type=gigabytes,
        metavar="MB",
        help="memory in all, in MB or like 8G",
    )
    add(
        "-w",
        *spellings("work-dir"),
        type=absolute,
        metavar="DIR",
        help="keep the working files here (default: OUTPUT_DIR/.work, cleared as subjects finish)",
    )
    add(
        *spellings("use-plugin"),
        type=absolute,
        metavar="FILE",
        help="YAML with a Nipype plugin and its plugin_args",
    )
    add(*spellings("stop-on-first-crash"), action="store_true", help="stop at the first problem")
    add("-v", "--verbose", action="count", default=0, help="show Nipype's log")

    add = parser.add_argument_group("accepted for compatibility, and without effect").add_argument
    add(
        *spellings("skip-bids-validation", "skip-bids-validator"),
        action="store_true",
        help="SuCor checks only the files that it uses",
    )
    add(
        *spellings("bids-database-dir"),
        metavar="DIR",
        help="only the chosen subjects are indexed, which needs no database",
    )
    add("--notrack", action="store_true", help="SuCor never sends anything")
    return parser


@without_telemetry()
def run(args: argparse.Namespace) -> int:
    if args.analysis_level == "group":
        from ..app.group import run_group

        return run_group(args.bids_dir, args.output_dir, args.participant_label)

    from ..app.job import Job
    from ..app.participant import dry_run, run_participants
    from ..bids.index import subject_labels
    from ..bids.selection import Selection, read_filters

    subjects = subject_labels(args.bids_dir, args.participant_label)
    nprocs = args.nprocs or available_cpus()
    threads = args.omp_nthreads or min(nprocs // len(subjects) or 1, MAX_DEFAULT_THREADS)
    filters = read_filters(args.bids_filter_file) if args.bids_filter_file else {}
    job = Job(
        bids_dir=args.bids_dir,
        output_dir=args.output_dir,
        work_dir=args.work_dir,
        options=options_from(args, EVERY),
        selection=Selection(
            args.session_label, filters, dict(args.pe_dir), args.undistorted, args.from_anatomy
        ),
        nprocs=nprocs,
        threads=min(threads, nprocs),
        memory_gb=args.mem,
        plugin_file=args.use_plugin,
        stop_on_first_crash=args.stop_on_first_crash,
        verbosity=args.verbose,
        overwrite=args.overwrite,
    )
    return (dry_run if args.dry_run else run_participants)(job, subjects)


def main(argv: Sequence[str] | None = None) -> int:
    return execute(build_parser(), run, argv)
