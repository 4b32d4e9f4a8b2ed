"""Torch's default device, and networks that are on a device. The meta device stands in for a GPU."""

import matplotlib.pyplot as plt
import numpy as np
import pyro
import pytest
import torch
from torch import nn

import pyro_trafo as pt
from pyro_trafo.design.networks import parameter_like, run
from pyro_trafo.devices import training_device
from tests.networks.helpers import curved, mlp, model

META = torch.device("meta")


def everything(path):
    data = curved(80).assign(g=list("abcd") * 20)
    fitted = pt.ColrNN("y ~ z + s(x, k=5) + fac(g)", data, order=4).fit()
    fitted.save(path)
    fitted.plot()
    plt.close("all")
    deep, posterior = model().fit(epochs=2), fitted.posterior("laplace", draws=20)
    results = [
        *(fitted.predict(data[:3], kind) for kind in ("median", "mean")),
        fitted.predict(data[:3], level=0.9)["lower"],
        fitted.confint(),
        fitted.summary().coefficients,
        fitted.aic,
        fitted.score(data, "crps"),
        fitted.residuals(),
        fitted.simulate(data[:3], seed=1),
        fitted.distribution(data[:3]).icdf(0.3),
        fitted.cross_validate(2).scores,
        pyro.poutine.trace(fitted.to_pyro()).get_trace().log_prob_sum(),
        pt.load(path).predict(data[:3]),
        posterior.predict(data[:3]),
        posterior.distribution(data[:3]).cdf(0.0),
        deep.predict(),
        fitted.anova().p_value,
        pt.TransformationRegressor().fit(data[["x"]], data.y).predict_quantiles(data[["x"]], [0.3]),
        deep.ensemble(2, epochs=1).predict(),
    ]
    return np.concatenate([np.asarray(result, float).ravel() for result in results])


@pytest.mark.filterwarnings("ignore::pyro_trafo.errors.ConvergenceWarning")
def test_the_default_device_changes_nothing(tmp_path):
    expected = everything(tmp_path / "first")
    torch.set_default_device(META)
    try:
        results = everything(tmp_path / "second")
        assert torch.empty(0).is_meta
    finally:
        torch.set_default_device(None)
    np.testing.assert_array_equal(results, expected)


def test_training_goes_to_the_device_of_a_network():
    networks = model(mlp().to(META), "y ~ nn(z) + deep(x)").networks.values()
    assert training_device(None, networks) == META
    assert training_device("cpu", networks) == training_device(None, [mlp()]) == torch.device("cpu")


class Wave(nn.Module):
    def forward(self, x):
        return (x * torch.arange(3)).sin().sum(-1)


def test_a_network_without_parameters_runs_on_the_training_device():
    assert run(Wave(), [torch.zeros(4, 1)], parameter_like(Wave(), META)).is_meta
