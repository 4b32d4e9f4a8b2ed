"""How often the default 95% interval of a shift coefficient covers the truth, in 500 rows.

python -m tests.studies.baseline.coverage [REPLICATES] [PART OF A RESPONSE'S NAME] [BASIS]
"""

import sys
import warnings

import numpy as np
from scipy import stats

import pyro_trafo as pt

ROWS = 500
#: The response from `x + noise`. Apart from contamination they are increasing functions, so the coefficient is -1.
RESPONSES = {
    "normal": lambda u: u,
    "log-normal": np.exp,
    "left-skewed": lambda u: -np.exp(-u),
    "heavy-tailed (t, 2 df)": lambda u: stats.t.ppf(stats.norm.cdf(u / np.sqrt(2)), 2),
    "mass at zero": lambda u: np.clip(u, 0, None) ** 1.5,
    "contaminated (one row of 9999)": lambda u: np.r_[9999, 50 + 5 * u[1:]],
    "contaminated (1% times 100)": lambda u: (50 + 5 * u) * np.where(np.arange(ROWS) < ROWS / 100, 100, 1),
}


def run(replicates=400, wanted="", basis=None):
    for name, response in RESPONSES.items():
        if wanted not in name:
            continue
        covered, estimates, splines = [], [], 0
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            for seed in range(int(replicates)):
                x, noise = np.random.default_rng(seed).normal(size=(2, ROWS))
                model = pt.BoxCoxNN("y ~ x", {"x": x, "y": response(x + noise)}, basis=basis).fit()
                lower, upper = model.confint().iloc[0]
                covered.append(lower <= -1 <= upper)
                estimates.append(model.coef().iloc[0])
                splines += isinstance(model.basis, pt.SplineBasis)
        print(
            f"{name:<32} covered {np.mean(covered):.1%}  mean estimate {np.mean(estimates):.3f}  "
            f"{splines} splines  {len(caught)} warnings",
            flush=True,
        )


if __name__ == "__main__":
    run(*sys.argv[1:])
