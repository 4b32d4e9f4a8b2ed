"""Every form of `optimizer`, `scheduler` and `learning_rate`."""

import functools

import numpy as np
import pyro.optim
import pytest
import torch
from torch import nn, optim
from torch.optim import lr_scheduler

import pyro_trafo as pt

from .helpers import curved, mlp, model, noisy, same, seeded, state

FULL = {"batch_size": 200, "validation_split": 0}
DUMMY = [nn.Parameter(torch.zeros(1))]


def by_hand(make, steps, clip=None):
    """A plain torch loop for `h(y) = y / 3 + network(x)` with a normal latent."""
    network, data = seeded(mlp), curved()
    x, y = torch.tensor(data[["x"]].to_numpy("float32")), torch.tensor(data["y"].to_numpy())
    optimizer = make(network.parameters())
    for _ in range(steps):
        optimizer.zero_grad()
        ((y / 3 + network(x)[:, 0]) ** 2 / 2).mean().backward()
        for parameter in network.parameters() if clip else ():
            clip(parameter)
        optimizer.step()
    return network


def check_against(network, **options):
    fitted = model(seeded(mlp), "y ~ deep(x)", fixed={"baseline": [0.0, 1 / 3]}).fit(epochs=4, **FULL, **options)
    torch.testing.assert_close(state(fitted.networks["deep"]), state(network), atol=1e-5, rtol=0)


MOMENTUM = functools.partial(optim.SGD, lr=0.05, momentum=0.9)


@pytest.mark.parametrize(
    ("options", "reference"),
    [
        ({"learning_rate": 0.05}, functools.partial(optim.Adam, lr=0.05)),
        ({"optimizer": "RMSprop", "learning_rate": 0.01}, functools.partial(optim.RMSprop, lr=0.01)),
        ({"optimizer": optim.SGD}, functools.partial(optim.SGD, lr=0.003)),
        ({"optimizer": MOMENTUM}, MOMENTUM),
        ({"optimizer": lambda parameters: MOMENTUM(parameters)}, MOMENTUM),
        ({"optimizer": lambda p: MOMENTUM(p, lr=9.0), "learning_rate": 0.05}, MOMENTUM),
        ({"optimizer": MOMENTUM(DUMMY)}, MOMENTUM),
        ({"optimizer": optim.AdamW(DUMMY, 0.1, weight_decay=1)}, lambda p: optim.AdamW(p, 0.1, weight_decay=1)),
        ({"optimizer": pyro.optim.SGD({"lr": 0.05, "momentum": 0.9})}, MOMENTUM),
        ({"optimizer": pyro.optim.SGD({"lr": 9.0, "momentum": 0.9}), "learning_rate": 0.05}, MOMENTUM),
        ({"optimizer": {"deep": MOMENTUM, "default": "adam"}}, MOMENTUM),
        ({"optimizer": {"deep(x)": "sgd"}, "learning_rate": {"deep": 0.2}}, functools.partial(optim.SGD, lr=0.2)),
        (
            {"optimizer": pyro.optim.ClippedAdam({"lr": 0.1, "lrd": 0.5})},
            functools.partial(pyro.optim.clipped_adam.ClippedAdam, lr=0.1, lrd=0.5),
        ),
        ({"optimizer": pyro.optim.AdagradRMSProp({})}, pyro.optim.adagrad_rmsprop.AdagradRMSProp),
        (
            {"optimizer": pyro.optim.SGD(lambda name: {"lr": 0.1} | ({} if "deep." in name else {"momentum": 0.9}))},
            functools.partial(optim.SGD, lr=0.1),
        ),
    ],
)
def test_each_form_of_optimizer_takes_the_steps_of_a_plain_loop(options, reference):
    check_against(by_hand(reference, 4), **options)


@pytest.mark.parametrize(
    ("name", "clip"), [("clip_norm", nn.utils.clip_grad_norm_), ("clip_value", nn.utils.clip_grad_value_)]
)
def test_pyros_clip_args_clip(name, clip):
    reference = by_hand(functools.partial(optim.SGD, lr=0.5), 4, lambda parameter: clip(parameter, 0.01))
    check_against(reference, optimizer=pyro.optim.SGD({"lr": 0.5}, {name: 0.01}))


def with_scheduler(parameters):
    return lr_scheduler.ExponentialLR(optim.Adam(parameters, lr=0.1), 0.3)


@pytest.mark.parametrize(
    "options",
    [
        {"learning_rate": 0.1, "scheduler": lambda optimizer: lr_scheduler.ExponentialLR(optimizer, 0.3)},
        {"optimizer": pyro.optim.ExponentialLR({"optimizer": optim.Adam, "optim_args": {"lr": 0.1}, "gamma": 0.3})},
        {"optimizer": with_scheduler},
        {"optimizer": {"deep": with_scheduler}},
    ],
)
def test_a_scheduler_steps_once_an_epoch(options):
    np.testing.assert_allclose(model().fit(epochs=4, **options).history["learning_rate"], 0.1 * 0.3 ** np.arange(4))


def test_a_plateau_scheduler_sees_the_monitored_loss():
    settings = {"optimizer": optim.Adam, "optim_args": {"lr": 0.01}, "mode": "max", "patience": 0}
    history = model().fit(epochs=4, optimizer=pyro.optim.ReduceLROnPlateau(settings), validation_data=curved()).history
    assert history["validation_loss"].is_monotonic_decreasing
    np.testing.assert_allclose(history["learning_rate"], [1e-2, 1e-2, 1e-3, 1e-4])


@pytest.mark.parametrize(
    "optimizer",
    [
        "lbfgs",
        optim.LBFGS(DUMMY, line_search_fn="strong_wolfe"),
        lambda parameters: optim.LBFGS(parameters, line_search_fn="strong_wolfe"),
        {"default": optim.LBFGS},
    ],
)
def test_lbfgs_reaches_least_squares(optimizer):
    fitted = model(lambda: nn.Linear(1, 1).double()).fit(epochs=3, optimizer=optimizer, learning_rate=1.0, **FULL)
    assert fitted.log_likelihood() == pytest.approx(pt.LmNN("y ~ z + x", curved()).fit().log_likelihood(), abs=1e-4)


@pytest.mark.parametrize("optimizer", [None, "rprop", pyro.optim.AdagradRMSProp({})])
def test_a_rate_of_zero_holds_a_term(optimizer):
    fitted = model(noisy, "y ~ x + z + deep(x)").fit(epochs=2, **FULL)
    coefficients, network = fitted.coef(), state(fitted.networks["deep"])
    fitted.fit(epochs=2, learning_rate={"x": 0}, optimizer=optimizer, **FULL)
    assert fitted.coef()["x"] == pytest.approx(coefficients["x"], abs=1e-12)
    assert fitted.coef()["z"] != coefficients["z"] and not same(state(fitted.networks["deep"]), network)
    coefficients, network = fitted.coef(), state(fitted.networks["deep"])
    fitted.fit(epochs=2, learning_rate={"deep": 0}, optimizer=optimizer, **FULL)
    assert same(state(fitted.networks["deep"]), network) and fitted.coef()["z"] != coefficients["z"]


def test_a_rate_of_zero_for_all_changes_nothing():
    fitted = pt.ColrNN("y ~ x + nn(x) | z", curved()).fit(epochs=2)
    before = fitted.log_likelihood()
    assert fitted.fit(epochs=2, learning_rate=0).log_likelihood() == pytest.approx(before, abs=1e-10)


def test_rates_go_by_term_part_and_kind():
    rates = {"nn": 0.011, "scaling:z": 0.012, "baseline": 0.013, "default": 0.014}
    sizes = {}

    def record(epoch):
        sizes.update({g["lr"]: sum(p.numel() for p in g["params"]) for g in epoch.optimizers[0].param_groups})

    pt.LmNN("y ~ x + z + I(x * z) + nn(x, hidden=2) | z", curved()).fit(epochs=1, learning_rate=rates, callbacks=record)
    assert sizes == {0.011: 7, 0.012: 1, 0.013: 2, 0.014: 3}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"optimizer": "adamm"}, "Did you mean 'adam"),
        ({"optimizer": 3}, "optimizer must be"),
        ({"optimizer": lambda parameters: None}, "must give a torch optimiser"),
        ({"optimizer": lambda parameters: optim.Adam(DUMMY)}, "the parameters it gets"),
        ({"optimizer": with_scheduler(DUMMY)}, "pass scheduler="),
        ({"optimizer": "lbfgs", "learning_rate": {"deep": 0.5}}, "one learning rate"),
        ({"learning_rate": {"depe": 0.1}}, "Did you mean 'deep'"),
        ({"learning_rate": -1}, "not negative"),
        ({"scheduler": with_scheduler(DUMMY)}, "must be a function"),
        ({"scheduler": lambda optimizer: None}, "must give a torch scheduler"),
        ({"scheduler": pyro.optim.StepLR({"optimizer": optim.SGD, "optim_args": {}, "step_size": 1})}, "optimizer="),
        ({"callbacks": [None]}, "callbacks must be"),
        ({"callbacks": 3}, "callbacks must be"),
        ({"loss": "crps"}, "loss must be"),
        ({"loss": pyro.infer.Trace_ELBO}, "not the class"),
        ({"loss": pyro.infer.JitTrace_ELBO()}, "use Trace_ELBO"),
        ({"loss": lambda law, y: law.log_prob(y)[:, None]}, "one value for each"),
        ({"progress": "no"}, "progress must be"),
        ({"batch_size": 0}, "at least 1"),
        ({"validation_split": 1}, "between 0 and 1"),
        ({"validation_split": 0.1, "validation_data": curved()}, "not both"),
        ({"method": "newton"}, r"cannot train deep\(x\)"),
    ],
)
def test_a_wrong_option_is_explained(options, message):
    with pytest.raises(pt.FormulaError, match=message):
        model().fit(epochs=1, **options)
