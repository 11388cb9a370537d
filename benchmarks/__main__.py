"""Run the benchmarks, and write their tables into the manual."""

from __future__ import annotations

import argparse
import os
from contextlib import chdir
from functools import partial
from tempfile import TemporaryDirectory

from . import accuracy, speed, studies
from .harness import write_table

parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument("tables", nargs="*", help="the tables to write (default: all)")
parser.add_argument(
    "--pyhysco", type=os.path.abspath, required=True, help="its command, in its own environment"
)
args = parser.parse_args()

tables = {
    "accuracy": accuracy.accuracy,
    "departures": accuracy.departures,
    "speed": partial(speed.speed, args.pyhysco),
    "threads": speed.threads,
    "growth": speed.growth,
    "applying": speed.applying,
    "studies": studies.studies,
}
for name in args.tables or tables:
    with TemporaryDirectory() as folder, chdir(folder):
        write_table(name, tables[name]())
