"""Construction plus `fit()` and standard errors on 100,000 rows, against Python's and R's fitters."""

import math
import sys

import lifelines
import numpy as np
from statsmodels.miscmodels.ordinal_model import OrderedModel

import pyro_trafo as pt

from .memory import peak_megabytes, report_memory
from .r_peers import time_in_r
from .timing import best_time, report
from .workloads import RHS, large_factor, tabular

COVARIATES = RHS.split(" + ")
SURVIVAL = f"Surv(time, event) ~ {RHS}"


def ours(kind, formula, data, repeats):
    fits = {}

    def run():
        fits["last"] = kind(formula, data).fit()
        fits["last"].confint()

    return best_time(run, repeats, warm_up=False), fits["last"]


def peer(run, log_likelihood_of, repeats):
    fits = []
    return best_time(lambda: fits.append(run()), repeats, warm_up=False), log_likelihood_of(fits[0])


def compare(name, own, rival, theirs, target, *, same_model=True):
    if theirs is None:
        return True
    (seconds, model), (their_seconds, their_log_likelihood) = own, theirs
    gap = model.log_likelihood() - their_log_likelihood
    if same_model:
        print(f"  log-likelihood {model.log_likelihood():.3f}, which is {gap:+.3f} from that of {rival}")
    met = report(name, their_seconds / seconds, target, ours=seconds, theirs=their_seconds, rival=rival)
    return met and (not same_model or gap > -0.01)


def against_peers(data):
    lived = data[[*COVARIATES, "time", "event"]]
    models = (pt.SurvregNN, SURVIVAL), (pt.CoxphNN, SURVIVAL), (pt.PolrNN, f"grade ~ {RHS}"), (pt.ColrNN, f"y ~ {RHS}")
    # In turns, so that a slow spell of the machine does not fall on one of them.
    best = [(math.inf, None)] * len(models)
    for _ in range(40):
        best = [
            min(so_far, ours(*model, data, 1), key=lambda run: run[0])
            for so_far, model in zip(best, models, strict=True)
        ]
    weibull, cox, polr, colr = best
    aft = peer(lambda: lifelines.WeibullAFTFitter().fit(lived, "time", "event"), lambda fit: fit.log_likelihood_, 3)
    partial = peer(lambda: lifelines.CoxPHFitter().fit(lived, "time", "event"), lambda fit: fit.log_likelihood_, 2)
    ordered = peer(
        lambda: OrderedModel(data["grade"], data[COVARIATES], distr="logit").fit(method="bfgs", disp=False),
        lambda fit: fit.llf,
        1,
    )
    clm = time_in_r("ordinal", f"clm(grade ~ {RHS}, data = d)", data, prepare="d$grade <- ordered(d$grade)")
    coxph = time_in_r("survival", f"coxph({SURVIVAL}, d)", data)
    results = [
        compare("SurvregNN", weibull, "lifelines", aft, 4),
        compare("SurvregNN", weibull, "survreg", time_in_r("survival", f"survreg({SURVIVAL}, d)", data), 2),
        compare("CoxphNN", cox, "lifelines", partial, 15, same_model=False),
        compare("CoxphNN", cox, "coxph", coxph, 1.5, same_model=False),
        compare("PolrNN", polr, "statsmodels", ordered, 30),
        compare("PolrNN", polr, "clm", clm, 2),
        report("ColrNN", colr[0] / cox[0], 1, ours=colr[0], theirs=cox[0], rival="CoxphNN", at_most=True),
    ]
    return results, colr[0]


def growth():
    # In turns, and ten small fits against each large one, so that both sides meet the same spells of the machine.
    few, many = tabular(), tabular(1_000_000)
    rounds = [
        (
            np.mean([ours(pt.ColrNN, f"y ~ {RHS}", few, 1)[0] for _ in range(10)]),
            ours(pt.ColrNN, f"y ~ {RHS}", many, 1)[0],
        )
        for _ in range(6)
    ]
    colr_seconds, seconds = np.min(rounds, axis=0)
    work = "m = pt.ColrNN('y ~ ' + RHS, tabular({})).fit(); m.log_likelihood(); m.predict()"
    small, large = (peak_megabytes(work.format(rows))[1] for rows in (100_000, 1_000_000))
    return [
        report(
            "ColrNN, ten times the rows",
            seconds / colr_seconds,
            12,
            ours=seconds,
            theirs=colr_seconds,
            rival="100,000",
            at_most=True,
        ),
        report_memory(
            "ColrNN, ten times the rows: memory", large / small, 12, f"times ({small:.0f} to {large:.0f} MB)"
        ),
    ]


def large_factors(colr_seconds):
    data = large_factor()
    seconds, model = ours(pt.LmNN, "y ~ fac(g)", data, repeats=5)
    error = np.abs(model.predict(type="mean") - data.groupby("g", observed=True)["y"].transform("mean")).max()
    print(f"  predicted means differ from the group means by at most {error:.1e}")
    work = "m = pt.LmNN('y ~ fac(g)', large_factor(levels={})).fit(); m.predict(type='mean'); m.summary()"
    return [
        error <= 1e-6,
        report(
            "fac(), 1,000,000 rows",
            seconds / colr_seconds,
            5,
            ours=seconds,
            theirs=colr_seconds,
            rival="ColrNN",
            at_most=True,
        ),
        *(
            report_memory(f"fac(), {levels:,} levels: peak memory", peak_megabytes(work.format(levels))[0], 1500, "MB")
            for levels in (1000, 100_000)
        ),
    ]


if __name__ == "__main__":
    met, reference = against_peers(tabular())
    sys.exit(not all(met + growth() + large_factors(reference)))
