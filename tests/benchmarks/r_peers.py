"""Timing R's packages on the same rows."""

import shutil
import subprocess
import tempfile
from pathlib import Path

_SCRIPT = """
suppressMessages(library({package}))
d <- read.csv("{path}")
{prepare}
run <- function() {{ fit <- {call}; errors <- sqrt(diag(vcov(fit))); fit }}
fit <- run()
cat(min(replicate({repeats}, system.time(run())[["elapsed"]])), sprintf("%.6f", as.numeric(logLik(fit))))
"""


def time_in_r(package, call, frame, *, prepare="", repeats=3):
    """The best time of `call` with its standard errors, and its log-likelihood; None if R cannot run it."""
    rscript = shutil.which("Rscript")
    if rscript is None or subprocess.run([rscript, "-e", f"library({package})"], capture_output=True).returncode:
        print(f"R's {package} is missing, so it is not compared. Debian has r-cran-{package} and libopenblas0-pthread.")
        return None
    with tempfile.TemporaryDirectory() as folder:
        path, script = Path(folder) / "rows.csv", Path(folder) / "fit.R"
        frame.to_csv(path, index=False)
        script.write_text(
            _SCRIPT.format(package=package, path=path.as_posix(), prepare=prepare, call=call, repeats=repeats)
        )
        seconds, log_likelihood = subprocess.run([rscript, script], capture_output=True, check=True).stdout.split()
    return float(seconds), float(log_likelihood)
