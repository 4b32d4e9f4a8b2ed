"""What `make check-install` runs outside the checkout, with only the declared dependencies."""

import numpy as np
import pandas as pd

import pyro_trafo as pt

assert "site-packages" in pt.__file__, pt.__file__
rng = np.random.default_rng(0)
frame = pd.DataFrame({"x": rng.uniform(-2, 2, 500), "g": rng.choice(["a", "b"], 500)})
frame["y"] = np.sin(frame["x"]) - (frame["g"] == "b") + rng.logistic(size=500)
model = pt.ColrNN("y ~ g + s(x)", frame).fit()
assert model.converged and abs(model.coef()["g[T.b]"] - 1) < 0.5
model.plot("smooth").figure.savefig("smooth.png")
model.save("model.safetensors")
pd.testing.assert_series_equal(pt.load("model.safetensors").predict(frame), model.predict())
assert model.posterior("laplace", draws=50).to_arviz().posterior["shift"].sizes["coef"] == len(model.coef())
print("pyro-trafo", pt.__version__, "fits, predicts, plots and saves")
