"""Seeded calls of every model, term and kind of result. `outputs.json` holds what commit 7aff6d2 gave for them.

Each basis is set explicitly, since the default one may change between releases. To record, copy `tests/released` and
`tests/storage` into a checkout of that commit, and run `python -m tests.released.outputs` there.
"""

import functools
import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pyro.distributions as dist
import torch

import pyro_trafo as pt
from tests.storage import zoo

RECORDED = Path(__file__).with_name("outputs.json")
NEW = zoo.rows(12, 1)
CURVES = ("trafo", "pdf", "cdf", "survival", "hazard", "cumulative_hazard", "interaction")
PARTS = ("shifting", "interacting", "scaling", "autoregressive")
#: So many evenly spaced entries of a result are kept.
KEPT = 6


def model_of(name):
    kind, formula, options = zoo.FORMULAS[name]
    has_polynomial = name in ("linear", "splines", "tensors")
    return getattr(pt, kind)(formula, zoo.rows(), **options, **({"order": 5} if has_polynomial else {}), **zoo.OWN)


def shared_results(fit):
    found = {type: fit.predict(NEW, type) for type in ("cdf", "pdf", "median", "shift", "terms")}
    return found | {"log_likelihood": fit.log_likelihood(NEW, pointwise=True), "nll": fit.score(NEW)}


def model_results(model):
    found = shared_results(model) | {f"coef {which}": model.coef(which) for which in PARTS}
    return found | {
        "statistics": [model.log_likelihood(), model.edf, model.aic, model.bic, model.n_obs, model.converged],
        "vcov": model.vcov().to_numpy(),
        "simulate": model.simulate(NEW, 2, seed=1).to_numpy(),
        "residuals": model.residuals(),
        "pit": model.residuals("pit"),
    }


def newton(name):
    return model_results(model_of(name).fit())


def plot_data(fit, *types):
    return {f"plot {type}": fit.plot(type, None if type == "coef" else NEW, return_data=True) for type in types}


def reports():
    model = pt.ColrNN("y ~ g + z + s(x, k=5) | w", zoo.rows(), order=5).fit()
    summary = model.summary()
    found = {f"grid {type}": model.predict(NEW, type, q=[-2.0, 0.5]).to_numpy() for type in CURVES}
    found |= {table: getattr(summary, table) for table in ("coefficients", "scaling")}
    found["smooths"] = summary.smooths[["edf", "size"]]
    larger, smaller = (pt.ColrNN(formula, zoo.rows(), order=5).fit() for formula in ("y ~ z + g", "y ~ z"))
    found |= {
        "quantile": model.predict(NEW, "quantile", p=[0.1, 0.9]),
        "mean": model.predict(NEW, "mean"),
        "crps": model.score(NEW, "crps"),
        "bootstrap": list(model.score(NEW, level=0.9)),
        "confint": model.confint(0.9),
        "variance": model.distribution(NEW).variance.numpy(),
        "lr_test": list(larger.lr_test(smaller)),
    }
    return found | plot_data(model, "smooth", "coef", "pit", "cdf", "hazard")


def late_entry():
    model = model_of("entry").fit()
    return {
        "survival": model.predict(NEW, "survival", q=[0.8, 1.5], entry=0.5),
        "simulate": model.simulate(NEW, 2, seed=0, entry=0.5),
    }


def forecast():
    model = pt.ColrNN("y ~ atplag(1:2)", zoo.rows(), order=4).fit()
    return {
        "paths": model.forecast(3, n_paths=4, seed=0),
        "plot": model.plot("forecast", horizon=3, n_paths=20, seed=0, n_past=2, return_data=True),
    }


def svi():
    model = pt.CoxphNN("Surv(time, event) ~ x + g", zoo.rows(), order=4).fit("svi", epochs=5, batch_size=64)
    return model_results(model) | {"history": model.history}


def networks():
    # Without batch normalisation: the bias before it has no gradient, so Adam would follow rounding errors.
    def deep():
        return torch.nn.Sequential(torch.nn.Flatten(), torch.nn.Linear(4, 3), torch.nn.Tanh(), torch.nn.Linear(3, 1))

    model = pt.ColrNN(zoo.FORMULAS["networks"][1], zoo.rows(), order=3, networks={"deep": deep}).fit(epochs=2)
    return model_results(model) | {"history": model.plot("history", return_data=True)}


def arviz_groups(data):
    groups = ("posterior", "log_likelihood", "posterior_predictive", "observed_data")
    return {f"{group} {name}": data[group][name].to_numpy() for group in groups for name in data[group].data_vars}


def posterior(method, **options):
    model = pt.CoxphNN("Surv(time, event) ~ x + z", zoo.rows(), order=3).fit()
    fit = model.posterior(method, prior={"z": dist.Normal(0.0, 2.0)}, draws=8, chains=1, progress=False, **options)
    found = shared_results(fit) | {"coef": fit.coef(), "summary": fit.summary()[["mean", "sd", "lower", "upper"]]}
    return found | arviz_groups(fit.to_arviz()) | plot_data(fit, "coef", "survival")


def ensemble(pool):
    fit = pt.ColrNN("y ~ z + nn(x, hidden=3)", zoo.rows(), order=3).ensemble(2, pool=pool, epochs=3)
    fit.weights = [1, 3]
    found = shared_results(fit) | {"coef": fit.coef(pooled=False), "evaluate": fit.evaluate(NEW)}
    return found | arviz_groups(fit.to_arviz(draws=8)) | plot_data(fit, "coef", "cdf")


def cross_validation():
    by_newton = pt.PolrNN("grade ~ z + g", zoo.rows()).cross_validate(3)
    by_svi = pt.LmNN("y ~ nn(x, hidden=3)", zoo.rows()).cross_validate(2, epochs=2)
    return {"newton": by_newton.scores, "svi": by_svi.scores, "history": by_svi.history}


def distribution():
    basis, found = pt.BernsteinBasis(4, (0.0, 3.0)), {}
    theta, y = basis.constrain(torch.linspace(-1, 1, 5).double()), torch.tensor([-1.0, 0.5, 4.0]).double()
    for latent in ("normal", "logistic", "min_extreme", "max_extreme"):
        one = pt.TransformationDistribution(basis, theta, 0.3, 1.5, latent)
        found[latent] = torch.cat([one.log_prob(y), one.cdf(y), one.icdf(y.sigmoid()), one.mean[None]]).numpy()
    return found


#: Each case, and its relative tolerance. Networks compute in float32, and a search for smoothness stops early.
CASES = {
    **{name: (functools.partial(newton, name), 1e-4) for name in zoo.FORMULAS if name != "networks"},
    **{name: (functools.partial(newton, name), 2e-3) for name in ("splines", "tensors", "parts", "own")},
    **{case.__name__: (case, 1e-4) for case in (late_entry, forecast, distribution)},
    **{case.__name__: (case, 2e-3) for case in (reports, svi, networks, cross_validation)},
    **{f"{pool} pool": (functools.partial(ensemble, pool), 2e-3) for pool in ("trafo", "density")},
    **{f"{method} posterior": (functools.partial(posterior, method), 2e-3) for method in ("laplace", "svi")},
    "nuts posterior": (functools.partial(posterior, "nuts", warmup=4), 2e-3),
}


def thinned(values):
    """A few entries, as numbers or as text."""
    values = np.asarray(values).ravel()
    values = values[np.unique(np.linspace(0, len(values) - 1, KEPT).astype(int))] if len(values) else values
    return [float(f"{one:.8g}") for one in values] if values.dtype.kind in "fiub" else [str(one) for one in values]


def outputs_of(case):
    """Frames go column by column, so that a later release may add columns."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pt.TrafoWarning)
        results, found = CASES[case][0](), {}
    for name, result in results.items():
        if isinstance(result, pd.DataFrame):
            found |= {f"{name}: {label}": thinned(column) for label, column in result.items()}
        else:
            found[name] = thinned(result)
        if isinstance(result, pd.Series | pd.DataFrame) and result.index.dtype.kind != "i":
            found[f"{name} (index)"] = thinned(result.index.astype(str))
    return {name: values for name, values in found.items() if values}


if __name__ == "__main__":
    lines = (f"{json.dumps(case)}: {json.dumps(outputs_of(case))}" for case in CASES)
    RECORDED.write_text("{\n" + ",\n".join(lines) + "\n}\n")
