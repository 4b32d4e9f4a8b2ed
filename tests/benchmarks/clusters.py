"""What cluster errors add to a fit: python -m tests.benchmarks.clusters [rows]."""

import sys

import numpy as np

import pyro_trafo as pt

from .timing import best_time, report
from .workloads import RHS, tabular


def with_clusters(kind, response, data):
    """From the frame to the standard errors. The two are timed in turns, so that a slow spell hits both."""

    def seconds(cluster):
        return best_time(lambda: kind(f"{response} ~ {RHS}", data, cluster=cluster).fit().confint(), 2)

    plain, clustered = np.min([[seconds(None), seconds("id")] for _ in range(3)], 0)
    name = f"{kind.__name__}, {data.id.nunique():,} clusters"
    return report(name, clustered / plain, 1.5, ours=clustered, theirs=plain, rival="without", at_most=True)


if __name__ == "__main__":
    rows = int(sys.argv[1]) if len(sys.argv) > 1 else 100_000
    data = tabular(rows).assign(id=np.random.default_rng(0).integers(rows // 10, size=rows))
    cases = (pt.ColrNN, "y"), (pt.PolrNN, "grade"), (pt.CoxphNN, "Surv(time, event)")
    sys.exit(not all([with_clusters(kind, response, data) for kind, response in cases]))  # noqa: C419
