"""The model's likelihood in numpy and scipy alone, with a general optimiser, and data to try it on."""

import numpy as np
import pandas as pd
from scipy import optimize, stats

LATENTS = {
    "normal": stats.norm,
    "logistic": stats.logistic,
    "min_extreme": stats.gumbel_l,
    "max_extreme": stats.gumbel_r,
}


def bernstein(y, order, support, log=False):
    """a(y) and its derivative, continued along the tangents."""
    y, (low, high) = np.asarray(y, dtype=float), np.log(support) if log else support
    u = ((np.log(y) if log else y)[:, None] - low) / (high - low)
    inside, k = u.clip(0, 1), np.arange(order + 1)
    slope = order * (stats.binom.pmf(k - 1, order - 1, inside) - stats.binom.pmf(k, order - 1, inside))
    return stats.binom.pmf(k, order, inside) + (u - inside) * slope, slope / (high - low) / (y[:, None] if log else 1)


class Likelihood:
    """A function of `[theta, shift coefficients, scaling coefficients]`. `basis(y)` gives a(y) and its derivative."""

    def __init__(self, basis, latent, lower, upper, shift, scaling=None, entry=None):
        lower, upper = np.asarray(lower, dtype=float), np.asarray(upper, dtype=float)
        entry = np.full(len(lower), -np.inf) if entry is None else np.asarray(entry, dtype=float)
        self.law, self.exact, self.shift = LATENTS[latent], lower == upper, np.asarray(shift, dtype=float)
        self.scaling = self.shift[:, :0] if scaling is None else np.asarray(scaling, dtype=float)
        self.ends = [(y, basis(np.where(np.isfinite(y), y, 1.0))) for y in (lower, upper, entry)]
        self.size = self.ends[0][1][0].shape[1]

    def rows(self, parameters):
        theta, beta, gamma = np.split(parameters, [self.size, self.size + self.shift.shape[1]])
        scale = np.exp(self.scaling @ gamma / 2)
        low, high, entry = (
            np.where(np.isinf(y), y, scale * (a @ theta) + self.shift @ beta) for y, (a, _) in self.ends
        )
        with np.errstate(all="ignore"):
            density = self.law.logpdf(low) + np.log(scale * (self.ends[0][1][1] @ theta))
            mass = np.where(low > 0, self.law.sf(low) - self.law.sf(high), self.law.cdf(high) - self.law.cdf(low))
            return np.where(self.exact, density, np.log(mass)) - self.law.logsf(entry)

    def __call__(self, parameters):
        return self.rows(parameters).sum()

    def maximum(self):
        """The best parameters with a non-decreasing theta, from a start that knows nothing."""
        others = self.shift.shape[1] + self.scaling.shape[1]
        parameters = lambda v: np.r_[v[: self.size].cumsum(), v[self.size :]]  # noqa: E731
        start = np.r_[-2.0, np.full(self.size - 1, 3 / self.size), np.zeros(others)]
        bounds = [(None, None)] + [(1e-9, None)] * (self.size - 1) + [(None, None)] * others
        loss = lambda v: -np.nan_to_num(self(parameters(v)), nan=-1e9, neginf=-1e9) / len(self.exact)  # noqa: E731
        return parameters(optimize.minimize(loss, start, method="SLSQP", bounds=bounds, tol=1e-13).x)


def simulated(n=200, seed=0):
    """Covariates `x`, `z` and `g`, and one response of every type."""
    generator = np.random.default_rng(seed)
    x, z, g = generator.normal(size=n), generator.uniform(1, 3, n), generator.choice(["a", "b", "c"], n)
    y = x - z + 0.7 * (g == "b") + generator.logistic(size=n)
    t = np.exp(y / 3 + 1)
    limit = generator.uniform(1, 8, n)
    time = np.minimum(t, limit)
    return pd.DataFrame(
        {
            "x": x,
            "z": z,
            "g": g,
            "y": y,
            "t": t,
            "time": time,
            "event": (t <= limit).astype(int),
            "entry": time * generator.uniform(0, 0.6, n),
            "lo": np.where(t < 1, np.nan, np.floor(np.minimum(t, 4))),
            "hi": np.where(t > 4, np.nan, np.ceil(t)),
            "count": generator.poisson(t),
            "grade": pd.cut(y, [-np.inf, -3, -1.5, 0, np.inf], labels=["poor", "fair", "good", "best"]),
            "sick": y > -2,
            "w": generator.integers(1, 4, n),
        }
    )


#: A class and a response for each type.
RESPONSES = {
    "continuous": ("ColrNN", "y"),
    "linear": ("LmNN", "y"),
    "count": ("CotramNN", "count"),
    "ordinal": ("PolrNN", "grade"),
    "binary": ("PolrNN", "sick"),
    "survival": ("CoxphNN", "Surv(time, event)"),
    "left": ("SurvregNN", "Surv(time, event, type='left')"),
    "late entry": ("SurvregNN", "Surv(entry, time, event)"),
    "interval": ("SurvregNN", "Interval(lo, hi)"),
}
