"""Models with every kind of term and response, the user's code that they need, and what they predict."""

import warnings

import numpy as np
import pandas as pd
import torch
from torch import nn

import pyro_trafo as pt
from tests.storage import level_types


class Hinge(pt.Term):
    def __init__(self, share=0.5):
        self.share = share

    def learn(self, x):
        self.knot = np.quantile(x, self.share)

    def design(self, x):
        return np.column_stack([x, np.maximum(x - self.knot, 0)])

    def penalties(self):
        return [np.diag([0.0, 1.0])]


class Asinh(pt.Basis):
    size = 2

    def evaluate(self, y):
        return torch.stack([torch.ones_like(y), y.asinh()], -1)

    def constrain(self, raw):
        return torch.stack([raw[..., 0], raw[..., 1].exp()], -1)


class Widened(torch.distributions.Normal):
    """A latent distribution that a file cannot name."""


def network(activation=nn.Tanh):
    return nn.Sequential(nn.Flatten(), nn.Linear(4, 3), nn.BatchNorm1d(3), activation(), nn.Linear(3, 1))


CONTEXT = {"cube": lambda x: x**3, "K": 4, "half": 0.5, "first": "a", "cuts": [0.5, 1.0], "größer": np.float64(2)}
OWN = {"networks": {"deep": network}, "terms": {"hinge": Hinge}, "context": CONTEXT}


def rows(n=200, seed=0):
    """Made by arithmetic alone, so that every release of numpy gives the same rows."""
    a, b, c, d, e, f = (
        (np.arange(1, n + 1) ** 2 * np.sqrt([[2], [3], [5], [7], [11], [13]]) + seed / 7) % 1
    ) * 0.98 + 0.01
    x, z, w = 4 * a - 2, 2 * b, 2 * c - 1
    y = np.sin(x) - z + np.log(d / (1 - d)) / 2
    time = np.exp(y / 2)
    return {
        "x": x,
        "z": z,
        "größe $w$": w,
        "w": w,
        "g": np.array(["a", "b", "<c>"])[(3 * e).astype(int)],
        "id": (6 * f).astype(int),
        "day": pd.Timestamp("2020-01-01") + pd.to_timedelta((2 * f).astype(int), "D"),
        "image": np.stack([a, c, e, f], 1).reshape(n, 2, 2),
        "y": y,
        "count": np.floor(5 * time),
        "grade": pd.cut(y, [-np.inf, -2, -1, 0, np.inf]),
        "yes": y > -1,
        "time": time,
        "event": 1 + (e < 0.7),
        "entry": time * c / 2,
        "upper": np.where(e < 0.8, time + f, np.inf),
        "weight": 1 + (c < 0.5),
        "pair": np.stack([c, f], 1),
        "gappy": np.where(f < 0.1, np.nan, c),
        "rank": pd.Categorical.from_codes(np.digitize(y, [-2, 0]) + (y > 0), list("pqrs"), ordered=True),
        **{
            f"a_{kind}": level_types.factor(kind, 1 * (c * 2**j % 1 < 0.5)) for j, kind in enumerate(level_types.LEVELS)
        },
    }


FORMULAS = {
    "linear": (
        "BoxCoxNN",
        "y ~ x * C(g, contr.sum) + poly(z, 2) + scale(`größe $w$`) + C(day) + I(z > 1) + offset(w / 4)",
        {},
    ),
    "splines": ("ColrNN", "y ~ s(x) + s(z, k=K, bs='cc', by=g) + s(w, bs='ps', df=3) + s(id, bs='re')", {}),
    "tensors": ("LehmannNN", "y ~ te(x, z, k=3) + ti(x, w, k=3) + t2(z, w, k=3) + s(x, w, k=6)", {}),
    "shrunk": ("CotramNN", "count ~ lasso(x, w) + grlasso(g, la=0.02) + ridge(z, la=0.1) + fac(id)", {"order": 4}),
    "parts": ("ColrNN", "y | g + s(x, k=4) ~ rwt(s(z, k=4), w) | z + fac(id)", {"order": 3, "baseline_penalty": 0.01}),
    "own": ("ColrNN", "y ~ hinge(x, share=0.3) + cube(z) + bs(w, df=4, extrapolation='extend')", {"basis": Asinh()}),
    "networks": ("ColrNN", "y | nn(x, hidden=3) ~ z + nn(z, g, hidden=3) + deep(image) | deep(image)", {"order": 3}),
    "ordinal": ("PolrNN", "grade | z ~ x", {"weights": "weight", "latent": torch.distributions.Laplace(0.0, 2.0)}),
    "binary": ("TransformationModel", "yes ~ x + z", {"fixed": {"z": 1.0}}),
    "entry": ("CoxphNN", "Surv(entry, time, event) ~ x", {"log_first": False, "order": 4}),
    "left": ("LmNN", "Surv(y, yes, type='left') ~ z", {}),
    "interval": ("SurvregNN", "Interval(time, upper) ~ z", {}),
    "series": ("ColrNN", "y | lag(y, 1) ~ atplag(1:2, by=id) + lag(x, 2)", {"order": 3}),
}
#: Models that only the saved files cover.
ENCODED = (
    "nn(x, g, pair, I(np.where(z > 1, np.nan, z)), hidden=3, frequencies=2, gates=True, robust=True, "
    "allow_missing=True, max_levels=2, shared=True)"
)
MORE_FORMULAS = {
    "levels": ("LmNN", "y ~ " + " + ".join(f"a_{kind}" for kind in level_types.LEVELS), {}),
    "margins": ("LmNN", "y ~ s(x, k=4, bs='cr') + s(z, k=4, bs='ts', by=w) + s(w, k=4, bs='cs', df=2)", {}),
    "kernels": (
        "LmNN",
        "y ~ s(x, bs='gp', k=4, id=1) + s(z, bs='ds', k=4, id=1) + s(x, z, bs='sos', k=4, sp=1) "
        "+ s(w, bs='ad', k=5, m=2) + s(z, w, bs='so', k=4, sp=1, "
        "xt={'bnd': [[-9, -9], [9, -9], [9, 9], [-9, 9]], 'knots': [[0, 0]], 'nmax': 20})",
        {},
    ),
    "by_level": (
        "LmNN",
        "y | s(id, bs='mrf', xt={'nb': {0: [1], 1: [2], 2: [3], 3: [4], 4: [5], 5: []}}) ~ s(x, g, bs='fs', k=3) "
        "+ s(g, z, bs='sz', k=4, xt='bs') + ti(w, g, bs=['cp', 're'], k=4)",
        {},
    ),
    "cyclic": ("LmNN", "y ~ te(x, z, k=[4, 4], bs=['cc', 'ps'], period=(-2, 2)) + s(id, g, bs='re', df=3)", {}),
    "slopes": ("LmNN", "y ~ s(g, w, bs='re') + rwt(hinge(x), g) + ridge(pair) | lasso(z) + s(x, k=4)", {}),
    "automatic_spline": ("BoxCoxNN", "I(np.clip(time**4 - 0.02, 0, None)) ~ x", {}),
    "spline_of_counts": (
        "CotramNN",
        "I(np.minimum(count, 8)) ~ x",
        {"basis": "spline", "order": 5, "bounds": (None, 8)},
    ),
    "steps": ("CoxphNN", "Surv(time, event) | g ~ lasso(x, z, la='cv')", {"basis": "step"}),
    "scale_shift": ("LmNN", "y ~ x + fac(g) | z", {"scale_shift": True}),
    "encoded": ("LmNN", f"y ~ {ENCODED} + g:nn(x, hidden=2) | {ENCODED}", {"scale_shift": True}),
    "varying": ("LmNN", "y | s(x, k=4, bs='cc', by=g) + s(id, bs='re') + s(z, k=3, by=w) ~ 1", {}),
    "strata": ("ColrNN", "y | fac(g) + lasso(w) + hinge(x) + s(g, z, bs='re') ~ z", {"order": 2}),
    "products": ("LmNN", "y | z:w + te(x, z, k=3) ~ g:z + 2:x + g:C(id, contr.helmert)", {}),
    "transforms": (
        "LmNN",
        "y ~ cr(x, df=3, constraints='center') + cc(z, df=3, constraints='center') + center(w):standardize(z) "
        "+ hashed(id, 3) + scale(pair) + bs(time, knots=cuts, degree=1, extrapolation='clip')",
        {},
    ),
    "expressions": (
        "LmNN",
        "y ~ I((gappy > half) & (z > 1.9)) + I(g == first) + I(gappy.fillna(0) ** größer) + np.log1p(center(x)**2) "
        "+ I(scale(z) * center(w)) + center(g.isin(['b', 'd']))",
        {},
    ),
    "own_latent": ("ColrNN", "y ~ x", {"order": 3, "latent": Widened(0.0, 2.0), "support": (-3, 1)}),
    "started": ("ColrNN", "time ~ x + z", {"order": 2, "log_first": True, "fixed": {"baseline": [-4, 0, 4]}}),
    "empty_level": ("PolrNN", "rank ~ atplag(1) + scale(lag(scale(x), 1))", {}),
    "forecast": ("CotramNN", "count ~ atplag(1, 3)", {"order": 3}),
}


def fitted(name):
    if name in MORE_FORMULAS:
        kind, formula, options = MORE_FORMULAS[name]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pt.TrafoWarning)
            return getattr(pt, kind)(formula, rows(), **options, **OWN).fit(epochs=2 if "nn(" in formula else None)
    if name == "trafo_ensemble":
        return pt.LmNN("y ~ z + deep(image) | nn(x, hidden=2, dropout=0.1)", rows(), **OWN).ensemble(2, epochs=2)
    if name in ("svi_posterior", "laplace_posterior"):
        model = pt.CoxphNN("Surv(time, event) ~ x + fac(g)", rows(), order=3).fit()
        return model.posterior(name.split("_")[0], draws=10)
    if name == "ensemble":
        model = pt.ColrNN("y ~ z + nn(x, hidden=3)", rows(), order=3)
        return model.ensemble(2, pool="density", epochs=2).tune_weights(rows(50, 2))
    if name == "posterior":
        return pt.PolrNN("grade ~ z + s(x, k=4)", rows()).fit().posterior("nuts", chains=1, draws=30, warmup=30)
    kind, formula, options = FORMULAS[name]
    return getattr(pt, kind)(formula, rows(), **options, **OWN).fit(**({"epochs": 2} if name == "networks" else {}))


NAMES = [*FORMULAS, *MORE_FORMULAS, "ensemble", "trafo_ensemble", "posterior", "svi_posterior", "laplace_posterior"]


def load(path, **changes):
    return pt.load(path, basis=Asinh(), latent=Widened(0.0, 2.0), **(OWN | changes))


def results(model):
    """Numbers that between them depend on all that was saved."""
    new = rows(24, 1)
    found = {type: model.predict(new, type) for type in ("trafo", "terms", "pdf")}
    found |= {which: model.coef(which)[:10] for which in ("shifting", "interacting", "scaling", "autoregressive")}
    found["log_likelihood"] = np.nansum(model.log_likelihood(new, pointwise=True))
    if getattr(model, "formula", None) == MORE_FORMULAS["forecast"][1]:
        found["forecast"] = model.forecast(3, history=new, n_paths=4, seed=0)
    if isinstance(model, pt.TransformationModel):
        found |= {
            "limits": model.confint(),
            "statistics": [model.log_likelihood(), model.edf, model.n_obs, model.converged],
        }
    return {name: np.asarray(values, dtype=float).ravel().tolist() for name, values in found.items()}
