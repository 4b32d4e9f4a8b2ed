"""The default posterior against NUTS, and an ensemble on two workers against one."""

import sys

import pyro_trafo as pt
from tests.cases import FITS, model_of

from .network import network
from .timing import best_time, report
from .workloads import RHS, tabular


def posterior():
    model = model_of(FITS["gbsg_cox"]).fit()
    default = best_time(lambda: model.posterior(progress=False), 3)
    nuts = best_time(lambda: model.posterior("nuts", chains=4, draws=1000, progress=False), 1, warm_up=False)
    return report("Default posterior of gbsg_cox", nuts / default, 10, ours=default, theirs=nuts, rival="NUTS")


def ensemble():
    """The two workers are new, so starting them is part of their time."""
    model = pt.ColrNN(f"y ~ deep({RHS.replace(' +', ',')})", tabular(), networks={"deep": network})
    model.ensemble(1, epochs=1, progress=False)
    one, two = (
        best_time(lambda jobs=jobs: model.ensemble(4, n_jobs=jobs, epochs=50, progress=False), 1, warm_up=False)
        for jobs in (1, 2)
    )
    return report("Four members, two jobs", one / two, 1.5, ours=two, theirs=one, rival="one job")


if __name__ == "__main__":
    sys.exit(not all([posterior(), ensemble()]))
