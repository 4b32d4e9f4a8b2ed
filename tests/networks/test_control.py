"""Validation, stopping, callbacks, losses, continuing, progress and devices."""

import numpy as np
import pandas as pd
import pytest
import torch
from pyro.infer import Trace_ELBO, TraceGraph_ELBO, TraceMeanField_ELBO
from scipy.optimize import minimize

import pyro_trafo as pt

from ..cases import dataset
from .helpers import curved, model, same, state
from .test_inputs import Spy


def test_the_split_is_disjoint_and_stays_the_same_and_batches_cover_the_rest():
    seen = {True: [], False: []}

    def network():
        module = Spy()
        module.register_forward_hook(lambda self, given, _: seen[self.training].append(given[0][:, 0].tolist()))
        return module

    fitted = model(network, data=curved().assign(x=np.arange(200)))
    fitted.fit(epochs=1, batch_size=40, validation_split=0.25).fit(epochs=1, batch_size=40, validation_split=0.25)
    assert len(seen[True]) == 8 and max(map(len, seen[True])) <= 40
    first, second = (np.concatenate(batches) for batches in (seen[True][:4], seen[True][4:]))
    assert len(set(first)) == len(first) == 150 and set(first) == set(second) and (first != second).any()
    held_out = next(rows for rows in seen[False] if len(rows) == 50)
    assert set(held_out) | set(first) == set(range(200))


def test_the_split_leaves_every_level_in_training():
    data = curved(300).assign(g=[*"abcdefghij", *["common"] * 290])
    grades = np.minimum(np.arange(300)[::-1], 10 + np.arange(300) % 2)
    data["grade"] = pd.Categorical(grades, ordered=True)
    assert pt.LmNN("y ~ g + nn(x)", data).fit(epochs=1, validation_split=0.5).coef().notna().all()
    ordinal = pt.PolrNN("grade ~ nn(x)", data).fit(epochs=1, validation_split=0.5)
    assert ordinal.log_likelihood(pointwise=True).min() > -10


def test_early_stopping_restores_the_best_weights_and_a_plateau_halves_the_rate():
    states, held_out = [], curved(seed=1)
    fitted = pt.LmNN("y ~ nn(x, z)", curved(30)).fit(
        learning_rate=0.03,
        patience=6,
        validation_data=held_out,
        callbacks=lambda epoch: states.append(state(epoch.networks["nn(x, z)"])),
    )
    best, rates = fitted.history["validation_loss"].idxmin(), fitted.history["learning_rate"].to_numpy()
    assert len(fitted.history) == best + 7 and fitted.converged
    assert same(state(fitted.networks["nn(x, z)"]), states[best])
    assert fitted.score(held_out) == pytest.approx(fitted.history["validation_loss"][best], abs=1e-6)
    np.testing.assert_allclose(rates[best + 1 :] / rates[best], [1, 1, 1, 0.5, 0.5, 0.5])


def test_epochs_without_patience_are_all_run():
    assert len(model(data=curved(20)).fit(epochs=60, learning_rate=0).history) == 60
    assert len(model(data=curved(20)).fit(epochs=60, learning_rate=0, patience=0).history) == 2


def test_a_loss_that_still_falls_at_the_default_limit_warns():
    with pytest.warns(pt.ConvergenceWarning, match="still falling after 100 epochs"):
        fitted = model().fit(validation_split=0, batch_size=200, progress=False)
    assert not fitted.converged


@pytest.mark.parametrize(("method", "formula"), [("svi", "y ~ deep(x)"), ("newton", "y ~ x")])
def test_every_callback_sees_every_epoch_and_may_stop(method, formula):
    seen = []
    fitted = model(formula=formula).fit(method, validation_split=0.2, callbacks=[lambda e: e.epoch == 2, seen.append])
    expected = fitted.history[["epoch", "loss", "validation_loss"]].to_numpy().tolist()
    assert [[e.epoch, e.loss, e.validation_loss] for e in seen] == expected and len(seen) == 2


def test_a_second_fit_continues():
    options = {"optimizer": "sgd", "learning_rate": {"deep": 0.05, "default": 0}, "batch_size": 200}
    once, twice = (model(formula="y ~ x + deep(x)") for _ in range(2))
    once.fit(epochs=6, **options)
    twice.fit(epochs=3, **options).fit(epochs=3, **options)
    pd.testing.assert_frame_equal(twice.history, once.history, atol=1e-6)
    np.testing.assert_allclose(twice.predict(), once.predict(), atol=1e-5)


def test_a_second_fit_never_ends_worse_on_the_validation_rows():
    held_out = curved(seed=1)
    fitted = pt.ColrNN("y ~ x + nn(x)", curved()).fit(epochs=5, validation_data=held_out)
    before = fitted.score(held_out)
    fitted.fit(epochs=1, learning_rate=2.0, validation_data=held_out)
    assert fitted.history["validation_loss"].iloc[-1] > before
    assert fitted.score(held_out) == pytest.approx(before, abs=1e-9)


@pytest.mark.parametrize(
    "loss",
    [
        Trace_ELBO(),
        Trace_ELBO(num_particles=2, vectorize_particles=True, max_plate_nesting=1),
        TraceGraph_ELBO(),
        TraceMeanField_ELBO(),
        lambda law, y: -law.log_prob(y),
        lambda law, y: -law.log_prob(y.clone()),
    ],
)
@pytest.mark.filterwarnings("ignore:The weights are not whole")
def test_other_spellings_of_the_likelihood_train_alike(loss):
    weights = np.random.default_rng(0).uniform(0.5, 2, 200)
    usual, other = (model(formula="y ~ ridge(z, la=1) + deep(x)", weights=weights) for _ in range(2))
    pd.testing.assert_frame_equal(other.fit(epochs=2, loss=loss).history, usual.fit(epochs=2).history, atol=1e-6)


def test_a_custom_loss_is_what_is_minimised():
    data = curved()

    def loss(law, y):
        return ((law.mean - y) ** 4 + (law.variance - 1) ** 2).mean()

    fitted = pt.LmNN("y ~ x", data).fit("svi", loss=loss, optimizer="lbfgs", epochs=4)
    best = minimize(lambda b: ((b[0] + b[1] * data["x"] - data["y"]) ** 4).mean(), [0.0, 0.0]).x
    np.testing.assert_allclose(fitted.predict({"x": [0.0, 1.0]}), [best[0], best.sum()], atol=1e-3)
    with pytest.raises(pt.FormulaError, match="With weights"):
        pt.LmNN("y ~ x", data, weights=np.arange(1, 201)).fit("svi", loss=loss)
    with pytest.raises(pt.FormulaError, match="needs method='svi'"):
        pt.LmNN("y ~ x", data).fit("newton", loss=loss)
    chosen = pt.LmNN("y ~ x", data).fit(loss=loss, optimizer="lbfgs", epochs=4)
    assert chosen.coef().equals(fitted.coef())


def test_weights_count_like_repeated_rows():
    data, weights = curved(50), np.arange(50) % 3 + 1
    options = {"epochs": 4, "batch_size": 200, "validation_split": 0, "learning_rate": {"deep": 0.05, "default": 0}}
    options["optimizer"] = "sgd"
    weighted = model(formula="y ~ x + deep(x)", data=data, weights=weights).fit(**options)
    repeated = model(formula="y ~ x + deep(x)", data=data.loc[data.index.repeat(weights)]).fit(**options)
    np.testing.assert_allclose(weighted.history["loss"], repeated.history["loss"], atol=1e-5)


@pytest.mark.parametrize("batch_size", [None, 50])
def test_svi_and_newton_reach_the_same_optimum(batch_size):
    newton, svi = (pt.ColrNN("y ~ x + z", curved(), order=5) for _ in range(2))
    svi.fit("svi", batch_size=batch_size, progress=False)
    assert svi.converged and svi.log_likelihood() == pytest.approx(newton.fit().log_likelihood(), abs=0.05)
    np.testing.assert_allclose(np.diag(svi.vcov()), np.diag(newton.vcov()), rtol=0.02)


def test_svi_that_ends_short_of_the_optimum_says_so():
    with pytest.warns(pt.ConvergenceWarning, match="units short, furthest off in 'x'"):
        assert not pt.LmNN("y ~ x", curved()).fit("svi", epochs=1).converged


def test_newton_warns_of_options_that_it_ignores():
    with pytest.warns(pt.TrafoWarning, match="no use for batch_size"):
        pt.LmNN("y ~ x", curved()).fit(batch_size=10)


def test_progress_is_shown_on_request(capsys):
    model().fit(epochs=2, progress=False)
    assert tuple(capsys.readouterr()) == ("", "")
    model().fit(epochs=2, progress=True)
    shown = capsys.readouterr().err
    assert "2/2" in shown and "validation_loss" in shown


def test_an_unknown_device_is_refused():
    with pytest.raises(pt.FormulaError, match="not available"):
        model(device="cuda:99")


@pytest.mark.parametrize(
    "device",
    [
        torch.device("cpu"),
        pytest.param("cuda", marks=pytest.mark.skipif(not torch.cuda.is_available(), reason="no GPU")),
    ],
)
def test_the_device_does_not_change_the_fit(device):
    fitted = model(device=device).fit(epochs=2)
    assert fitted.networks["deep"][0].weight.device.type == torch.device(device).type
    np.testing.assert_allclose(fitted.predict(), model().fit(epochs=2).predict(), atol=1e-3)


def test_svi_reaches_an_optimum_far_from_its_start():
    newton, svi = (pt.ColrNN("`Petal.Length` ~ Species", dataset("datasets/iris")) for _ in range(2))
    # Setosa's petals are all shorter than the others', which is what puts the optimum so far out.
    for one, method in ((newton, "newton"), (svi, "svi")):
        with pytest.warns(pt.ConvergenceWarning, match="do not overlap"):
            one.fit(method, progress=False)
    assert svi.log_likelihood() == pytest.approx(newton.log_likelihood(), abs=0.05)


def test_the_noise_of_batches_is_averaged_out_of_the_coefficients():
    data = curved(2000)
    exact, errors = pt.LmNN("y ~ x + z", data).fit(), []
    for seed in range(3):
        fitted = model(Spy, "y ~ x + z + deep(x)", data, seed=seed).fit(epochs=2, validation_split=0)
        errors.append((fitted.coef() - exact.coef()) / np.sqrt(np.diag(exact.vcov())))
    assert np.abs(errors).mean() < 0.5
