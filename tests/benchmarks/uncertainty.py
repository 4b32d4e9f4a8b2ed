"""The default posterior and HMC against NUTS, and an ensemble on two workers against one."""

import sys
import time

import arviz as az
import numpy as np
from joblib.externals.loky import get_reusable_executor

import pyro_trafo as pt
from tests.cases import FITS, model_of

from .network import network
from .timing import best_time, report
from .workloads import RHS, tabular


def sampled(model, method):
    """A posterior, its CPU time, and its export."""
    start = time.process_time()
    found = model.posterior(method, progress=False)
    return found, time.process_time() - start, found.to_arviz()


def hmc_against_nuts(name, model, nuts_time, nuts_export):
    _, seconds, export = sampled(model, "hmc")
    ours, theirs = (az.summary(one, var_names=["shift", "baseline"], round_to="none") for one in (export, nuts_export))
    gap = ((ours["mean"] - theirs["mean"]).abs() / (ours["mcse_mean"] ** 2 + theirs["mcse_mean"] ** 2) ** 0.5).max()
    print(
        f"  {name}: HMC takes {seconds:.1f} s; its means lie within {gap:.1f} Monte Carlo errors of NUTS; "
        f"R-hat {ours['r_hat'].max():.3f}, {int(export.sample_stats['diverging'].sum())} divergences"
    )
    cost, nuts_cost = 1000 * seconds / ours["ess_bulk"].min(), 1000 * nuts_time / theirs["ess_bulk"].min()
    return (
        report(f"1,000 effective draws, {name}", nuts_cost / cost, 20, ours=cost, theirs=nuts_cost, rival="NUTS")
        and gap < 3.5
    )


def posterior(name):
    model = model_of(FITS[name]).fit()
    default = best_time(lambda: model.posterior(progress=False), 3)
    chains, nuts, export = sampled(model, "nuts")
    exact, variational = chains.summary(), model.posterior(progress=False).summary()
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
    return hmc_against_nuts(name, model, nuts, export) and agrees and is_fast


def ensemble():
    """The two workers are new, so starting them is part of their time."""
    model = pt.ColrNN(f"y ~ deep({RHS.replace(' +', ',')})", tabular(), networks={"deep": network})
    model.ensemble(1, epochs=1, progress=False)

    def seconds(jobs):
        get_reusable_executor().shutdown()
        return best_time(lambda: model.ensemble(4, n_jobs=jobs, epochs=50, progress=False), 1, warm_up=False)

    # In turns, so that a slow spell of the machine does not fall on one side.
    one, two = np.min([(seconds(1), seconds(2)) for _ in range(2)], axis=0)
    return report("Four members, two jobs", one / two, 1.5, ours=two, theirs=one, rival="one job")


if __name__ == "__main__":
    parts = sys.argv[1:] or ["gbsg_cox", "wine_polr", "cps_colr", "ensemble"]
    met = [ensemble() if part == "ensemble" else posterior(part) for part in parts]
    sys.exit(not all(met))
