"""The default posterior against NUTS, and an ensemble on two workers against one."""

import sys

import arviz as az

import pyro_trafo as pt
from tests.cases import FITS, model_of

from .network import network
from .timing import best_time, report
from .workloads import RHS, tabular


def posterior(name):
    model, runs = model_of(FITS[name]).fit(), []
    default = best_time(lambda: model.posterior(progress=False), 3)
    nuts = best_time(
        lambda: runs.append(model.posterior("nuts", chains=4, draws=1000, progress=False)), 1, warm_up=False
    )
    exact, variational, export = runs[0].summary(), model.posterior(progress=False).summary(), runs[0].to_arviz()
    means = ((variational["mean"] - exact["mean"]) / exact["sd"]).abs().max()
    spreads = (variational["sd"] / exact["sd"] - 1).abs().max()
    r_hat = max(float(az.rhat(export)[variable].max()) for variable in ("shift", "baseline"))
    divergences = int(export.sample_stats["diverging"].sum())
    agrees = means <= 0.2 and spreads <= 0.15 and r_hat < 1.01 and not divergences
    print(
        f"  {name}: means within {means:.2f} sd of NUTS, sds within {spreads:.1%}; R-hat {r_hat:.3f}, "
        f"{divergences} divergences  {'met' if agrees else 'MISSED'}"
    )
    is_fast = name != "gbsg_cox" or report(
        f"Default posterior of {name}", nuts / default, 10, ours=default, theirs=nuts, rival="NUTS"
    )
    return agrees and is_fast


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
    sys.exit(not all([*map(posterior, ("gbsg_cox", "wine_polr", "cps_colr")), ensemble()]))
