"""How often `anova()` rejects a smooth that has no effect, at the level 0.05.

python -m tests.studies.smooth_levels [replicates]
"""

import sys

import numpy as np

import pyro_trafo as pt
from tests.terms.mgcv_cases import CONTEXT, table

TERMS = [
    "s(x, z, bs='gp', k=15)",
    "s(x, bs='ad', k=15, m=3)",
    "s(x, g, bs='fs', k=4)",
    "s(g, x, bs='sz', k=4, id=1)",
    "s(region, bs='mrf', xt={'nb': nb})",
    "s(x, z, bs='so', k=6, xt={'bnd': outline, 'nmax': 50})",
]

if __name__ == "__main__":
    replicates, rng = int(sys.argv[1]) if sys.argv[1:] else 200, np.random.default_rng(0)
    covariates = table("arms").assign(g=table("plain").g, region=table("board").region)
    for term in TERMS:
        samples = (covariates.assign(y=rng.normal(size=len(covariates))) for _ in range(replicates))
        models = (pt.LmNN(f"y ~ {term}", sample, context=CONTEXT).fit() for sample in samples)
        p_values = np.array([model.anova().p_value.item() for model in models])
        print(f"{term:<60} {np.mean(p_values < 0.05):.3f}, with {np.isnan(p_values).sum()} untested", flush=True)
