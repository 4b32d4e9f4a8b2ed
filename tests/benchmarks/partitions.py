"""Dask frames: time for each row and peak memory, dask-ml's logistic regression, and one worker against two.

python -m tests.benchmarks.partitions                          # 10 million rows of Parquet, in a temporary folder
python -m tests.benchmarks.partitions --generated 100000000    # rows that are generated anew in every pass
"""

import argparse
import json
import re
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import dask.callbacks
import dask.dataframe as dd
import numpy as np

import pyro_trafo as pt

from ..partitions.cluster import two_workers
from .memory import report_memory
from .timing import best_time, report
from .workloads import RHS, tabular

PARTITION_ROWS = 100_000
FORMULA, COVARIATES = f"y ~ {RHS}", RHS.split(" + ")
#: The fit in memory has this many partitions' rows.
IN_MEMORY_PARTITIONS = 10


def generated(seed):
    return tabular(PARTITION_ROWS, seed)


def parquet(folder, partitions):
    return dd.read_parquet([Path(folder, f"{number}.parquet") for number in range(partitions)])


def measure(source, partitions):
    """One fit on the local scheduler with two threads. Runs in a process of its own, whose peak memory it gives."""
    frame = dd.from_map(generated, range(partitions)) if source == "generated" else parquet(source, partitions)
    pt.ColrNN("y ~ x0", tabular(200)).fit()
    start, cpu = time.perf_counter(), time.process_time()
    passes = []
    with dask.config.set(scheduler="threads", num_workers=2), dask.callbacks.Callback(start=lambda _: passes.append(1)):
        model = pt.ColrNN(FORMULA, frame).fit()
        str(model.summary())
    seconds, cpu = time.perf_counter() - start, time.process_time() - cpu
    peak = int(re.search(r"VmHWM:\s+(\d+)", Path("/proc/self/status").read_text())[1]) * 1024 / 1e6
    error = np.abs(model.coef() - np.linspace(-0.4, 0.4, 20)).max()
    assert model.converged and model.n_obs == partitions * PARTITION_ROWS
    print(json.dumps({"seconds": seconds, "cpu": cpu, "peak": peak, "passes": len(passes), "error": error}))


def measured(source, partitions):
    command = [sys.executable, "-c", f"import {__spec__.name} as b; b.measure({str(source)!r}, {partitions})"]
    found = json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)
    print(
        f"{partitions * PARTITION_ROWS:>11,} rows: {found['seconds']:.1f} s ({found['cpu']:.1f} s of CPU), "
        f"{found['passes']} passes, peak {found['peak']:.0f} MB, coefficients within {found['error']:.1e} of the truth",
        flush=True,
    )
    return found


def against_memory(folder, partitions):
    data = parquet(folder, min(partitions, IN_MEMORY_PARTITIONS)).compute()
    in_memory = best_time(lambda: pt.ColrNN(FORMULA, data).fit(), repeats=2) * 1e6 / len(data)
    small, large = measured(folder, max(1, partitions // 4)), measured(folder, partitions)
    met = [report_memory("Parquet, peak memory", large["peak"], 1500, "MB")]
    met.append(report_memory("Parquet, peak memory at four times the rows", large["peak"] / small["peak"], 1.25, "x"))
    for name, key in (("time", "seconds"), ("CPU time", "cpu")):
        ours, title = large[key] * 1e6 / (partitions * PARTITION_ROWS), f"Parquet, {name} for a million rows"
        met.append(report(title, ours / in_memory, 3, ours=ours, theirs=in_memory, rival="in memory", at_most=True))
    return met


def against_dask_ml(folder, partitions):
    """dask-ml keeps its matrix in memory, which is its fastest way. We read the files in every pass."""
    from dask.array import from_array
    from dask_ml.linear_model import LogisticRegression

    frame = parquet(folder, partitions)
    with dask.config.set(scheduler="threads", num_workers=2), warnings.catch_warnings():
        start = time.perf_counter()
        coefficients = -pt.PolrNN(f"event ~ {RHS}", frame).fit().coef().to_numpy()
        ours = time.perf_counter() - start
        warnings.simplefilter("ignore")
        for solver in ("newton", "lbfgs"):
            start, rows = time.perf_counter(), frame[[*COVARIATES, "event"]].compute()
            x = from_array(rows[COVARIATES].to_numpy(), chunks=(PARTITION_ROWS, -1))
            y = from_array(rows["event"].to_numpy(), chunks=PARTITION_ROWS)
            peer = LogisticRegression(solver=solver, C=1e12).fit(x, y)
            theirs, gap = time.perf_counter() - start, np.abs(peer.coef_ - coefficients).max()
            print(
                f"binary, {partitions * PARTITION_ROWS:,} rows: pyro-trafo {ours:.1f} s, dask-ml's {solver} "
                f"{theirs:.1f} s, ratio {ours / theirs:.2f}, coefficients within {gap:.1e}",
                flush=True,
            )


def one_worker_against_two(folder, partitions):
    seconds, coefficients = {}, {}
    with two_workers(folder) as client:
        client.run(lambda: pt.ColrNN("y ~ x0", tabular(200)).fit().n_obs)
        for workers in (2, 1):
            client.cluster.scale(workers)
            while client.scheduler_info()["n_workers"] != workers:
                time.sleep(0.2)
            start = time.perf_counter()
            coefficients[workers] = pt.ColrNN(FORMULA, parquet(folder, partitions)).fit().coef()
            seconds[workers] = time.perf_counter() - start
    np.testing.assert_allclose(coefficients[1], coefficients[2], atol=1e-9)
    title = f"two workers, {partitions * PARTITION_ROWS:,} rows"
    return report(title, seconds[1] / seconds[2], 1.5, ours=seconds[2], theirs=seconds[1], rival="one worker")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=10_000_000, help="rows of Parquet, at 200 MB for each million")
    parser.add_argument("--generated", type=int, help="fit so many generated rows, and do nothing else")
    arguments = parser.parse_args()
    if arguments.generated:
        measured("generated", arguments.generated // PARTITION_ROWS)
        return True
    partitions = arguments.rows // PARTITION_ROWS
    with tempfile.TemporaryDirectory() as folder:
        for number in range(partitions):
            generated(number).to_parquet(Path(folder, f"{number}.parquet"))
        met = against_memory(folder, partitions)
        against_dask_ml(folder, max(1, partitions // 4))
        return all([*met, one_worker_against_two(folder, max(2, partitions // 2))])


if __name__ == "__main__":
    sys.exit(not main())
