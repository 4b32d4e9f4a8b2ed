"""Responses of three kinds from a known transformation model."""

import numpy as np
import pandas as pd
from scipy import stats

import pyro_trafo as pt

#: A class, the response in a formula, and the latent distribution's standard deviation.
KINDS = {
    "continuous": (pt.BoxCoxNN, "y", 1.0),
    "ordinal": (pt.PolrNN, "y", 1.81),
    "censored": (pt.CoxphNN, "Surv(y, event)", 1.28),
}


def covariates(generator, n=200, groups=20):
    """`x` is to have an effect; `z`, the factor `f` and the group `g` may. `t` is constant within each group."""
    g = np.arange(n) % groups
    columns = {"x": generator.normal(size=n), "z": generator.uniform(-1, 1, n), "f": generator.choice(list("abc"), n)}
    return pd.DataFrame(columns | {"g": g, "t": generator.normal(size=groups)[g]})


def with_response(kind, data, generator, shift=0.0, scale=1.0, correlation=0.0):
    """From `P(Y <= y) = F(scale * h(y) + 0.5 x + shift)`, with shifts in the latent distribution's standard deviations.

    Rows of one group are joined by a normal copula with the given `correlation`.
    """
    latent = {"continuous": stats.norm, "ordinal": stats.logistic, "censored": stats.gumbel_l}[kind]
    shared, own = generator.normal(size=data.g.max() + 1)[data.g], generator.normal(size=len(data))
    noise = latent.ppf(stats.norm.cdf(correlation**0.5 * shared + (1 - correlation) ** 0.5 * own))
    h = np.asarray((noise - KINDS[kind][2] * (0.5 * data.x + shift)) / scale)
    if kind == "continuous":
        return data.assign(y=np.logaddexp(0, h + 1))
    if kind == "ordinal":
        return data.assign(y=pd.Categorical(np.digitize(h, [-1.8, -0.5, 0.5, 1.8]), ordered=True))
    # About a third are censored.
    time, end = np.exp(h / 1.5), generator.exponential(2.5, len(data))
    return data.assign(y=np.minimum(time, end), event=time <= end)


def fitted(kind, terms, data, **options):
    """`terms` is the formula after the response."""
    model, response, _ = KINDS[kind]
    return model(f"{response} {terms}", data, **options).fit()
