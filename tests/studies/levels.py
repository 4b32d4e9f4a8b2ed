"""How often each test rejects a true null hypothesis: python -m tests.studies.levels STUDY [replicates] [first].

The studies are `plain`, `robust` and `small`. Models have their default settings and 200 rows, and each replicate is
seeded by its number. The shares so far are printed after every 100 replicates.
"""

import sys
import warnings

import numpy as np
import pandas as pd

from pyro_trafo.models.interface import fit_of
from pyro_trafo.results.testing.alternatives import local_model, score_test_of
from tests.significance.simulated import KINDS, covariates, fitted, with_response


def added_term(kind, terms, data, smaller, **options):
    """The p-value of `lr_test` and `anova` for a random effect or an interacting term.

    It does not depend on the larger model's estimate, so that fit is spared.
    """
    model, response, _ = KINDS[kind]
    larger, smaller = fit_of(model(f"{response} {terms}", data, **options)), fit_of(smaller)
    known = {(block.part, block.label) for block in smaller.spec.blocks}
    added = [block for block in larger.spec.blocks if (block.part, block.label) not in known]
    return score_test_of(local_model(smaller), larger.spec.layout, larger.observations.design, added).p_value


def strata(kind, data, null):
    if kind == "ordinal":
        # Few thresholds get the likelihood ratio, which needs both fits.
        return fitted(kind, "| f ~ x", data).lr_test(null).p_value
    return added_term(kind, "| f ~ x", data, null)


def plain(kind, generator):
    data = with_response(kind, covariates(generator), generator)
    smooth, linear, null = (fitted(kind, terms, data) for terms in ("~ x + f + s(z)", "~ x + f + z", "~ x"))
    table = smooth.anova().p_value
    return {
        "anova: factor": table["f"],
        "anova: smooth": table["s(z)"],
        "lr_test: linear terms": linear.lr_test(null).p_value,
        "lr_test: smooth against line": smooth.lr_test(linear).p_value,
        "random effect": added_term(kind, "~ x + s(g, bs='re')", data, null),
        "strata": strata(kind, data, null),
        "check_proportionality": null.check_proportionality().p_value["x"],
    }


def robust(kind, generator):
    """50 clusters of four rows, whose responses have a rank correlation of about 0.4, with sampling weights."""
    data = with_response(kind, covariates(generator, groups=50), generator, correlation=0.4)
    data, options = data.assign(w=generator.uniform(1, 3, len(data))), {"cluster": "g", "weights": "w"}
    model = fitted(kind, "~ x + t", data, **options)
    return {
        "anova: covariate of the cluster": model.anova().p_value["t"],
        "strata": added_term(kind, "| f ~ x + t", data, model, **options),
        "check_proportionality": model.check_proportionality().p_value["x"],
    }


def small(kind, generator):
    """Groups of ten rows; and 30 clusters, which a factor divides into 6, 9 and 15."""
    data = with_response(kind, covariates(generator), generator)
    null = fitted(kind, "~ x", data)
    found = {
        "random effect in the scale": added_term(kind, "~ x | s(g, bs='re')", data, null),
        "20 strata": added_term(kind, "| C(g) ~ x", data, null),
        "robust: factor of 20 levels": fitted(kind, "~ x + C(g)", data, robust=True).anova().p_value["C(g)"],
    }
    data = with_response(kind, covariates(generator, groups=30), generator, correlation=0.4)
    data = data.assign(arm=np.digitize(data.g, [6, 15]), w=generator.uniform(1, 3, len(data)))
    model = fitted(kind, "~ x + t + C(arm)", data, cluster="g", weights="w")
    return found | {
        "cluster: factor of the cluster": model.anova().p_value["C(arm)"],
        "cluster: one of its coefficients in the summary": model.summary().coefficients.p["C(arm)[T.2]"],
    }


def main(study, replicates=1000, first=0):
    warnings.simplefilter("ignore")
    one, found = {"plain": plain, "robust": robust, "small": small}[study], {kind: [] for kind in KINDS}
    for count, replicate in enumerate(range(int(first), int(first) + int(replicates)), 1):
        for number, kind in enumerate(KINDS):
            found[kind].append(one(kind, np.random.default_rng([number, replicate])))
        if count % 100 == 0 or count == int(replicates):
            frames = {kind: pd.DataFrame(rows) for kind, rows in found.items()}
            shares = pd.DataFrame({kind: 100 * (frame < 0.05).mean() for kind, frame in frames.items()})
            untested = sum(int(frame.isna().sum().sum()) for frame in frames.values())
            print(f"Percent rejected at 5% in {count} replicates; {untested} without a p-value", flush=True)
            print(shares.round(1).to_string(), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
