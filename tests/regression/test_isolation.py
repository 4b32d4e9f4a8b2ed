"""No call changes the user's data or the process's state, and none depends on that state."""

import contextlib
import copy
import pickle
import random

import numpy as np
import pandas as pd
import pyro
import pytest
import torch

import pyro_trafo as pt
from tests.regression.by_hand import simulated
from tests.regression.test_estimates import Line

DATA = simulated(80)


def everything(data, method, **options):
    model = pt.TransformationModel("t | g ~ center(x) | z", data, weights="w", latent="normal", **options)
    model.fit(method, callbacks=[lambda epoch: method == "svi" and epoch.epoch == 5])
    str(model.summary())
    model.to_pyro()
    model.simulate()
    parts = [model.coef(), model.vcov(), model.predict(data[:3], "mean"), model.simulate(seed=1), model.residuals()]
    parts += [model.residuals("pit"), model.score(data[:3], "crps", 0.9), model.predict(data, "pdf")]
    return np.concatenate([np.ravel(part) for part in parts])


@contextlib.contextmanager
def float64():
    torch.set_default_dtype(torch.float64)
    try:
        yield
        assert torch.get_default_dtype() == torch.float64
    finally:
        torch.set_default_dtype(torch.float32)


@pytest.mark.parametrize("method", ["newton", "svi"])
def test_nothing_global_changes(method):
    def state():
        generators = random.getstate(), pickle.dumps(np.random.get_state()), torch.get_rng_state().tolist()
        return generators, torch.get_default_dtype(), {k: v.tolist() for k, v in pyro.get_param_store().items()}

    with pyro.get_param_store().scope():
        pyro.param("baseline", torch.ones(2))
        data, before = DATA.copy(), state()
        everything(data, method, order=6)
        assert state() == before
    pd.testing.assert_frame_equal(data, DATA)


@pytest.mark.filterwarnings("ignore:The information matrix")
@pytest.mark.parametrize("options", [{"order": 6}, {"basis": Line()}], ids=["built-in", "own"])
@pytest.mark.parametrize("method", ["newton", "svi"])
def test_torchs_modes_do_not_change_the_result(method, options):
    expected = everything(DATA, method, **options)
    for mode in (float64, torch.no_grad, torch.inference_mode):
        with mode():
            np.testing.assert_allclose(everything(DATA, method, **options), expected, rtol=1e-6, atol=1e-9)


def test_later_changes_to_the_data_do_not_reach_the_model():
    data = {"y": DATA.y.to_numpy(copy=True), "x": torch.tensor(DATA.x.to_numpy())}
    model = pt.LmNN("y ~ x", data).fit()
    before = model.predict(type="cdf")
    data["y"] += 1
    data["x"] *= 2
    pd.testing.assert_series_equal(model.predict(type="cdf"), before)


def test_copies_are_independent():
    model = pt.ColrNN("y ~ scale(x) + g", DATA)
    twin = copy.deepcopy(model).fit()
    assert "untrained" in str(model)
    pd.testing.assert_series_equal(pickle.loads(pickle.dumps(twin)).predict(DATA), model.fit().predict())
