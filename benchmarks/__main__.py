"""Run the benchmarks, print their tables, and write them into the manual."""

from __future__ import annotations

import argparse
import compileall
import os
import shutil
from contextlib import chdir
from functools import partial
from tempfile import TemporaryDirectory

from . import (
    accuracy,
    anatomy,
    diffusion,
    floors,
    hmc,
    nods,
    paper,
    phase,
    protocols,
    runs,
    simulated,
    speed,
    status,
    studies,
    t1w,
)
from .harness import DATA, ROOT, as_table, write_table

NEED_ONLY_THE_CLONE = (
    *("protocols", "simulated", "status", "single", "masks", "realigned", "growth"),
    *("dwi", "dwi-cost", "overruling", "maps", "nods", "t1w", "floors", "tenfold"),
)

parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument("tables", nargs="*", help="the tables to write (default: all)")
parser.add_argument(
    "--pyhysco",
    type=os.path.abspath,
    default=shutil.which(ROOT / ".venv-pyhysco/bin/pyhysco") or shutil.which("pyhysco"),
    help="its command, in its own environment",
)
parser.add_argument(
    "--volreg",
    type=os.path.abspath,
    default=shutil.which(ROOT / ".venv-conda-afni/bin/3dvolreg") or shutil.which("3dvolreg"),
    help="AFNI's 3dvolreg",
)
args = parser.parse_args()
# As an installed package is.
compileall.compile_dir(ROOT / "sucor_nipype", quiet=1)

tables = {
    "protocols": protocols.worst_cases,
    "simulated": partial(simulated.errors, args.pyhysco),
    "status": status.status,
    "single": anatomy.simulated_heads,
    "overruling": runs.simulated,
    "overruling-real": runs.real,
    "reshimmed": runs.reshimmed,
    "maps": phase.simulated,
    "maps-reference": phase.reference,
    "nods": nods.simulated,
    "nods-reference": nods.reference,
    "t1w": t1w.simulated,
    "masks": anatomy.masks,
    "anatomy": anatomy.real_heads,
    "dwi": diffusion.simulated,
    "dwi-reference": diffusion.reference,
    "dwi-cost": diffusion.cost,
    "accuracy": accuracy.real,
    "accuracy-simulated": accuracy.simulated,
    "departures": accuracy.departures,
    "paper": paper.on_siemens,
    "speed": partial(speed.speed, args.pyhysco),
    "floors": floors.floors,
    "niimath": floors.beside_niimath,
    "tenfold": floors.growth,
    "threads": speed.threads,
    "growth": speed.growth,
    "realigned": partial(hmc.accuracy, args.volreg),
    "realigning": partial(hmc.cost, args.volreg),
    "studies": studies.studies,
}
if unknown := set(args.tables) - tables.keys():
    parser.error(f"there is no table {unknown.pop()!r}; choose from {', '.join(tables)}")
for name in args.tables or tables:
    if name not in NEED_ONLY_THE_CLONE and not DATA.is_dir():
        print(f"Skipped {name}: it needs the reference scans. Set SUCOR_TEST_DATA.")
    elif name == "speed" and not args.pyhysco:
        print("Skipped speed: it needs PyHySCO. Give --pyhysco.")
    elif name.startswith("realign") and not args.volreg:
        print(f"Skipped {name}: it needs 3dvolreg. Give --volreg.")
    else:
        with TemporaryDirectory() as folder, chdir(folder):
            table = as_table(tables[name]())
        print(table, end="\n\n", flush=True)
        write_table(name, table)
