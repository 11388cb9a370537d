"""Whether a command holds a whole series in memory."""

import subprocess
import sys

# One copy of the added volumes of a small scan takes over 60 MB.
LENGTHS, MAX_GROWTH_BYTES = (20, 300), 5e6

TRACED = """
import importlib, sys, tracemalloc
from sucor_nipype.core import parallel

parallel.KEPT_BYTES = 0  # this block is never touched, and as the peak it would hide any growth
main = importlib.import_module(f"sucor_nipype.cli.{sys.argv[1]}").main
tracemalloc.start()
code = main(sys.argv[2:])
print(tracemalloc.get_traced_memory()[1])
sys.exit(code)
"""


def peak_bytes(command, *arguments):
    """The most that a command allocates on two threads, in a process of its own.

    In a process that has run other tests, Python's table of interned strings takes megabytes, and
    is made anew at any moment.
    """
    words = [sys.executable, "-c", TRACED, command, *map(str, arguments), "--nthreads=2"]
    result = subprocess.run(words, capture_output=True, text=True, timeout=900)
    assert result.returncode == 0, result.stderr
    return int(result.stdout.split()[-1])
