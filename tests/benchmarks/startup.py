"""`import pyro_trafo` against `import pyro`, each in a new interpreter."""

import subprocess
import sys

from .timing import report


def import_seconds(module):
    code = f"import time; start = time.perf_counter(); import {module}; print(time.perf_counter() - start)"
    return float(subprocess.run([sys.executable, "-c", code], capture_output=True, check=True).stdout)


if __name__ == "__main__":
    ours, theirs = map(
        min, zip(*((import_seconds("pyro_trafo"), import_seconds("pyro")) for _ in range(7)), strict=True)
    )
    sys.exit(
        not report("import pyro_trafo", ours / theirs, 1.3, ours=ours, theirs=theirs, rival="import pyro", at_most=True)
    )
