"""Peak memory of a piece of work, measured in a process of its own."""

import subprocess
import sys

_SCRIPT = """
import pathlib, re, pyro_trafo as pt
from tests.benchmarks.workloads import *

def megabytes(field):
    return int(re.search(field + r":\\s+(\\d+)", pathlib.Path("/proc/self/status").read_text())[1]) * 1024 / 1e6

pt.ColrNN("y ~ x0", tabular(200)).fit()
before = megabytes("VmRSS")
{work}
print(megabytes("VmHWM"), megabytes("VmHWM") - before)
"""


def peak_megabytes(work):
    """The process's peak, and how much of it came after the imports. Linux only."""
    output = subprocess.run([sys.executable, "-c", _SCRIPT.format(work=work)], capture_output=True, check=True).stdout
    return tuple(map(float, output.split()))


def report_memory(name, value, limit, unit):
    met = value <= limit
    print(f"{name:<44} {value:8.1f} {unit}  target <= {limit:g}  {'met' if met else 'MISSED'}", flush=True)
    return met
