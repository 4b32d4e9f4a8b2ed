# %% [markdown]
# # A factor with very many levels
#
# A million rows in 10,000 groups would need 80 GB as a matrix of dummies. `fac(g)` fits the same model as
# `C(g)`, but looks each row's coefficient up by its code.

# %%
import os

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import pyro_trafo as pt

ROWS, LEVELS = (20_000, 200) if os.environ.get("PYRO_TRAFO_SMALL") == "1" else (1_000_000, 10_000)
rng = np.random.default_rng(0)
effects = rng.normal(0, 0.3, LEVELS)
# Groups differ in size, from one row to thousands.
shares = rng.lognormal(size=LEVELS)
g = rng.choice(LEVELS, ROWS, p=shares / shares.sum())
data = pd.DataFrame({"g": g, "y": effects[g] + rng.normal(size=ROWS)})
groups = data.groupby("g")["y"].agg(["mean", "size"]).reset_index()

# %% [markdown]
# ## Fixed effects
#
# In the normal linear model, the predicted means are the groups' means. Each level has a standard error too.

# %%
fixed = pt.LmNN("y ~ fac(g)", data).fit()
groups["fixed"] = fixed.predict(groups, "mean")
print(f"largest difference from a group's mean: {(groups['fixed'] - groups['mean']).abs().max():.0e}")
print(fixed.confint().head())

# %% [markdown]
# ## Random effects
#
# The mean of a small group is mostly noise. `s(g, bs="re")` shrinks it towards the overall mean, by as much
# as the marginal likelihood finds right, and is stored in the same way.

# %%
random = pt.LmNN("y ~ s(g, bs='re')", data).fit()
groups["random"] = random.predict(groups, "mean")
print(random.summary().smooths)

errors = groups[["fixed", "random"]].sub(effects[groups["g"]], axis=0)
by_size = (errors**2).groupby(2 ** np.log2(groups["size"]).round()).mean() ** 0.5
figure, ax = plt.subplots(figsize=(6, 3.5), layout="constrained")
ax.semilogx(by_size, "o-", label=["fac(g)", "s(g, bs='re')"])
ax.set(xlabel="rows in the group", ylabel="root mean squared error", ylim=(0, None))
ax.legend()
figure.savefig("large_factor.png")

# %% [markdown]
# A random effect also predicts for a group that it has not seen, whose effect is zero. `fac(g)` refuses one.

# %%
print(random.predict(pd.DataFrame({"g": [-1]}), "quantile", p=[0.05, 0.5, 0.95]))
