"""One table with a response of every type."""

import numpy as np
import pandas as pd


def trial(n=300, seed=0):
    """The shift is `0.6 * x - 0.5 * arm`: log-hazard ratios for the Weibull `time`, log-odds ratios for the rest."""
    rng = np.random.default_rng(seed)
    x, z, arm = rng.normal(size=n), rng.uniform(-1, 1, n), rng.integers(0, 2, n)
    shift = 0.6 * x - 0.5 * arm
    latent = rng.logistic(size=n) - shift
    life, end = (rng.exponential(size=n) * np.exp(-shift)) ** (1 / 1.5), rng.exponential(3, n)
    time = np.minimum(life, end)
    columns = {"x": x, "z": z, "arm": arm, "g": rng.choice(list("abc"), n), "w": rng.integers(1, 4, n)}
    return pd.DataFrame(columns).assign(
        y=np.exp(latent / 3),
        count=np.floor(4 * np.exp(latent / 3)),
        grade=pd.cut(latent, [-np.inf, -1, 0, 1.5, np.inf], labels=["low", "mid", "high", "top"]),
        yes=latent > 0,
        time=time,
        event=life <= end,
        entry=time * rng.uniform(0, 0.5, n) * (rng.uniform(size=n) < 0.5),
    )
