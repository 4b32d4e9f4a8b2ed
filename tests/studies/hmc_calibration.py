"""Whether `posterior("hmc", smoothing="sample")` is calibrated: `python -m tests.studies.hmc_calibration [REPLICATES]`.

The model is a Weibull regression with one covariate and a random effect of eight groups, under right censoring.
"""

import sys
import warnings

import numpy as np
import pandas as pd
import pyro.distributions as dist
import torch
from scipy import stats

import pyro_trafo as pt

TERM, GROUPS, ROWS = "s(g, bs='re')", 8, 96
SHORT_RUN = {"smoothing": "sample", "warmup": 40, "draws": 16, "progress": False}
THETA_MEAN, THETA_SPREAD = np.array([0.0, 1.5]), np.array([0.5, 0.25])
PRIOR = {
    "baseline": dist.Normal(torch.tensor(THETA_MEAN), torch.tensor(THETA_SPREAD)).to_event(1),
    "x": dist.Normal(0.0, 1.0),
    "smoothing": dist.HalfNormal(1.0),
}


def fitted(rng, theta, slope, effects):
    x, g = rng.normal(1, 1, ROWS), np.arange(ROWS) % GROUPS
    life = np.exp((np.log(rng.exponential(size=ROWS)) - theta[0] - slope * x - effects[g]) / theta[1])
    end = rng.exponential(3, ROWS)
    return pt.SurvregNN(
        f"Surv(t, e) ~ x + {TERM}", {"t": np.minimum(life, end), "e": life <= end, "x": x, "g": g}
    ).fit()


def ranks(seed):
    """Simulation-based calibration (Talts and others 2018): the truth's rank among the last draws of 32 chains."""
    rng = np.random.default_rng(seed)
    theta, slope, spread = rng.normal(THETA_MEAN, THETA_SPREAD), rng.normal(), abs(rng.normal())
    effects = rng.normal(0, spread, GROUPS)
    posterior = fitted(rng, theta, slope, effects).posterior("hmc", prior=PRIOR, seed=seed, **SHORT_RUN)
    draws = pd.concat(
        [posterior.coef("interacting"), posterior.coef().iloc[:, :2], posterior.coef("smoothing")], axis=1
    )
    return (draws[SHORT_RUN["draws"] - 1 :: SHORT_RUN["draws"]] < [*theta, slope, effects[0], spread]).sum()


def covers_the_deviation(seed, spread=0.7):
    """Under the default prior."""
    rng = np.random.default_rng(seed)
    model = fitted(rng, THETA_MEAN, 0.5, rng.normal(0, spread, GROUPS))
    limits = model.posterior("hmc", seed=seed, **SHORT_RUN).summary("smoothing", level=0.9).iloc[0]
    return limits["lower"] <= spread <= limits["upper"]


if __name__ == "__main__":
    replicates = int(sys.argv[1]) if sys.argv[1:] else 200
    # Sixteen draws are too few for R-hat.
    warnings.simplefilter("ignore", pt.ConvergenceWarning)
    for name, own in pd.DataFrame([ranks(seed) for seed in range(replicates)]).items():
        counts = np.bincount(own // 3, minlength=11)
        print(f"{name}: ranks {counts}, chi-square p = {stats.chisquare(counts).pvalue:.2f}", flush=True)
    share = np.mean([covers_the_deviation(seed) for seed in range(replicates)])
    print(f"The 90% interval covers the standard deviation in {share:.1%} of {replicates} replicates.")
