"""What training must leave alone, and what is kept when it fails."""

import copy
import random

import numpy as np
import pyro
import pytest
import torch
from pyro.infer import Trace_ELBO
from pyro.nn import PyroModule, PyroParam
from torch import nn
from torch.distributions import constraints

import pyro_trafo as pt

from .helpers import at_epoch, curved, mlp, model, noisy, same, seeded, state


def test_the_users_instance_is_the_start_and_never_changes():
    network = seeded(noisy)
    before = state(network)
    fitted = model(network)
    assert same(state(fitted.networks["deep"]), before)
    fitted.fit(epochs=2).predict()
    assert same(state(network), before) and not same(state(fitted.networks["deep"]), before)
    assert network.training and all(parameter.grad is None for parameter in network.parameters())


def test_frozen_weights_and_their_batch_statistics_stay():
    body = seeded(lambda: noisy()[:4]).requires_grad_(False)
    fitted = model(lambda: nn.Sequential(body, nn.Linear(8, 1)))
    head = state(fitted.networks["deep"][1])
    trained = fitted.fit(epochs=3, optimizer=lambda p: torch.optim.AdamW(p, weight_decay=1.0)).networks["deep"]
    assert same(state(trained[0]), state(body)) and not same(state(trained[1]), head)


def test_dropout_and_batch_norm_train_but_are_off_whenever_the_model_is_scored():
    modes = set()

    def network():
        module = noisy()
        module.register_forward_hook(
            lambda self, *_: modes.add((torch.is_grad_enabled(), self[1].training, self[3].training))
        )
        return module

    data = curved()
    fitted = model(network).fit(epochs=2, validation_data=data)
    trained = fitted.networks["deep"].train()
    before = state(trained)
    assert fitted.score(data) == pytest.approx(fitted.history["validation_loss"].min(), abs=1e-6)
    assert fitted.predict(data.head(1))[0] == pytest.approx(fitted.predict()[0], abs=1e-5)
    fitted.simulate(seed=0), fitted.residuals(), fitted.distribution(), fitted.summary(), fitted.to_pyro()
    assert modes == {(True, True, True), (False, False, False)}
    assert same(state(trained), before) and trained.training


class Scaled(PyroModule):
    def __init__(self, size=1.0):
        super().__init__()
        self.layer = PyroModule[nn.Linear](1, 1)
        self.size = PyroParam(torch.tensor(size), constraints.positive)

    def forward(self, x):
        return self.size * self.layer(x).tanh()


def lazy():
    return nn.Sequential(nn.LazyLinear(4), nn.Dropout(0.2), nn.LazyLinear(1))


def global_state():
    store = {name: value.item() for name, value in pyro.get_param_store().items()}
    generators = torch.get_rng_state().tolist(), np.random.get_state()[1].tolist(), random.getstate()
    return store, generators, torch.get_default_dtype(), pyro.settings.get()


@pytest.mark.parametrize(("network", "loss"), [(noisy, None), (lazy, None), (Scaled, None), (Scaled, Trace_ELBO())])
def test_the_seed_alone_decides_and_nothing_global_changes(network, loss):
    predictions = []
    for outer, seed in enumerate([1, 1, 2]):
        with torch.random.fork_rng(), pyro.get_param_store().scope():
            torch.manual_seed(outer)
            pyro.param("size", torch.tensor(7.0 + outer))
            before = global_state()
            predictions.append(model(network, seed=seed).fit(epochs=2, loss=loss).predict())
            assert global_state() == before
    assert predictions[0].equals(predictions[1]) and not predictions[0].equals(predictions[2])


def test_pyro_modules_with_the_same_names_keep_their_own_parameters():
    networks = {"a": lambda: Scaled(1.0), "b": lambda: Scaled(3.0)}
    trained = pt.LmNN("y ~ a(x) + b(z)", curved(), networks=networks).fit(epochs=2).networks
    for name, start in ("a", 1.0), ("b", 3.0):
        assert 0 < abs(trained[name].size_unconstrained.item() - np.log(start)) < 0.1


def test_training_works_under_no_grad_and_in_float64():
    with torch.no_grad():
        quiet = model().fit(epochs=2)
    assert quiet.predict().equals(model().fit(epochs=2).predict())
    torch.set_default_dtype(torch.float64)
    try:
        assert model().fit(epochs=2).networks["deep"][0].weight.dtype == torch.float64
    finally:
        torch.set_default_dtype(torch.float32)


def interrupt(_):
    raise KeyboardInterrupt


def poison(epoch):
    epoch.optimizers[0].param_groups[0]["params"][0].data.fill_(torch.nan)


@pytest.mark.parametrize("formula", ["y ~ x + z + deep(x)", "y ~ x + z"])
@pytest.mark.parametrize(("action", "error"), [(interrupt, KeyboardInterrupt), (poison, pt.TrainingError)])
def test_an_interrupted_run_keeps_its_best_epoch_and_can_go_on(formula, action, error):
    def spoil(epoch):
        for group in epoch.optimizers[0].param_groups:
            group["lr"] = 3.0

    fitted, held_out = model(formula=formula), curved(seed=1)
    with pytest.raises(error):
        fitted.fit("svi", epochs=9, validation_data=held_out, callbacks=[at_epoch(4, spoil), at_epoch(5, action)])
    losses = fitted.history["validation_loss"]
    assert len(losses) == 5 and losses.idxmin() < 4 and not fitted.converged
    assert fitted.score(held_out) == pytest.approx(losses.min(), abs=1e-6)
    assert fitted.fit("svi", epochs=2, validation_data=held_out).score(held_out) <= losses.min() + 1e-6


@pytest.mark.parametrize("value", [torch.nan, 1e30])
@pytest.mark.parametrize("epochs", [5, 9])
def test_a_last_step_that_breaks_the_weights_is_not_kept(value, epochs):
    class Breaking(torch.optim.Adam):
        steps = 0

        def step(self):
            super().step()
            self.steps += 1
            for parameter in self.param_groups[-1]["params"] if self.steps == 5 else ():
                parameter.data.fill_(value)

    options = {"batch_size": 200, "validation_split": 0}
    fitted = model(lambda: nn.Sequential(nn.Linear(1, 2), nn.Linear(2, 1)))
    sound = copy.copy(fitted).fit(epochs=4, optimizer=torch.optim.Adam, **options)
    with pytest.raises(pt.TrainingError, match="best parameters so far are kept"):
        fitted.fit(epochs=epochs, optimizer=Breaking, **options)
    assert fitted.score() == pytest.approx(sound.score(), abs=0.02)


def test_ctrl_c_keeps_newtons_last_step():
    fitted = pt.ColrNN("y ~ x + z", curved())
    with pytest.raises(KeyboardInterrupt):
        fitted.fit(callbacks=[at_epoch(2, interrupt)])
    assert len(fitted.history) == 2 and not fitted.converged
    assert fitted.score() == pytest.approx(fitted.history["loss"].min())
    assert fitted.fit().log_likelihood() == pytest.approx(pt.ColrNN("y ~ x + z", curved()).fit().log_likelihood())


def test_a_network_that_starts_with_nan_is_named_and_nothing_is_kept():
    network = mlp()
    network[0].bias.data.fill_(torch.nan)
    fitted = model(network)
    with pytest.raises(pt.TrainingError, match=r"deep\(x\) gives NaN"):
        fitted.fit()
    with pytest.raises(pt.NotFittedError):
        fitted.predict()


@pytest.mark.parametrize(("method", "formula"), [("svi", "y ~ x + deep(x)"), ("newton", "y ~ x")])
def test_any_other_failure_leaves_the_model_as_it_was(method, formula):
    fitted = model(noisy, formula).fit(method, epochs=2 if method == "svi" else None)
    predictions, history = fitted.predict(), fitted.history
    with pytest.raises(ZeroDivisionError):
        fitted.fit(method, validation_split=0.5, callbacks=[lambda _: 1 / 0])
    assert fitted.predict().equals(predictions) and fitted.history.equals(history)
