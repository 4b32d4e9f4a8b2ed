"""The options of `nn()`, networks by a factor, and networks as features of the baseline."""

import numpy as np
import pandas as pd
import pytest
import torch

import pyro_trafo as pt
from tests.networks.helpers import curved, mlp, model, state


def rows(n=300, seed=0):
    generator = np.random.default_rng(seed)
    x, z, noise = generator.normal(size=(3, n))
    return pd.DataFrame({"x": x, "z": z, "g": generator.choice(["a", "b"], n), "noise": noise})


def test_frequencies_find_a_wave_that_a_plain_network_misses():
    data, new = (one.assign(y=np.sin(8 * one.x) + 0.2 * one.noise) for one in (rows(2000), rows(seed=1)))
    plain, encoded = (
        pt.LmNN(f"y ~ nn(x, hidden=16, {options})", data).fit(epochs=8, batch_size=100, learning_rate=0.02).score(new)
        for options in ("frequencies=0", "frequencies=8, gates=True")
    )
    assert encoded < 0.3 and plain > 0.9


def test_the_gate_of_a_useless_column_closes():
    fitted = pt.LmNN("y ~ nn(x, noise, gates=True, hidden=8)", rows().eval("y = 3 * x + z")).fit(epochs=20)
    (network,) = fitted.networks.values()
    useful, useless = network[0].column_gates.abs()
    assert useless < useful / 5


def test_one_network_gives_location_and_scale():
    data = rows(600).eval("y = 2 * x + exp(z / 2) * noise")
    term = "nn(x, z, hidden=16, shared=True)"
    fitted = pt.LmNN(f"y ~ {term} | {term}", data, scale_shift=True).fit(epochs=15, learning_rate=0.01)
    assert list(fitted.networks) == [term]
    found = fitted.distribution({"x": [1.0, 1.0], "z": [-1.0, 1.0]})
    np.testing.assert_allclose(found.mean, 2, atol=0.4)
    np.testing.assert_allclose(found.stddev, np.exp([-0.5, 0.5]), rtol=0.25)


def test_a_gap_is_a_value_of_its_own():
    data = rows().assign(y=lambda d: d.x + 4 * (d.z > 0.5) + 0.3 * d.noise, x=lambda d: d.x.mask(d.z > 0.5))
    fitted = pt.LmNN("y ~ nn(x, g, hidden=16, allow_missing=True)", data).fit(epochs=15, learning_rate=0.01)
    assert fitted.n_obs == len(data)
    new = {"x": [np.nan, 0.0, 1.0, 1.0], "g": ["a", "a", "unseen", None]}
    np.testing.assert_allclose(fitted.predict(new), [4, 0, 1, 1], atol=0.5)


def test_another_term_still_needs_its_values():
    data = curved().assign(x=lambda d: d.x.mask(d.index < 5), z=lambda d: d.z.mask(d.index >= 197))
    with pytest.warns(pt.DataWarning, match=r"\(z: 3\)"):
        fitted = pt.LmNN("y ~ z + nn(x, z, allow_missing=True)", data).fit(epochs=1)
    assert fitted.predict(data).isna().equals(data.z.isna())


def test_a_factor_without_any_value_is_refused():
    with pytest.raises(pt.DataError, match="'g' is missing in every row"):
        pt.LmNN("y ~ nn(x, g, allow_missing=True)", curved().assign(g=pd.Categorical([None] * 200)))


def test_rare_levels_share_one_code():
    data = curved().assign(id=[*"a" * 90, *"b" * 90, *(f"rare {j}" for j in range(20))])
    fitted = pt.LmNN("y ~ nn(id, max_levels=2)", data).fit(epochs=2)
    assert fitted.predict().round(5).groupby(data.id).first().nunique() == 3


def test_robust_inputs_withstand_an_outlier_and_hold_beyond_the_range():
    data = rows().eval("y = x + 0.1 * noise")
    wild = data.assign(x=data.x.mask(data.index == 0, 1e6))
    fitted = pt.LmNN("y ~ nn(x, robust=True)", wild).fit(epochs=12, learning_rate=0.01)
    found = fitted.predict({"x": [-1.0, 1.0, -50.0, -1e9]})
    np.testing.assert_allclose(found[:2], [-1, 1], atol=0.3)
    assert found[2] == found[3]


@pytest.mark.parametrize("term", ["g:nn(x, hidden=16)", "nn(x, by=g, hidden=16)", "deep(x):g", "deep(x, by=g)"])
def test_a_network_by_a_factor_gives_each_level_its_curve(term):
    data = rows().assign(y=lambda d: np.where(d.g == "a", d.x, -d.x) + 0.2 * d.noise)
    fitted = model(lambda outputs: mlp(outputs), f"y ~ {term}", data).fit(epochs=8, learning_rate=0.02)
    np.testing.assert_allclose(fitted.predict({"x": [1.0, 1.0], "g": ["a", "b"]}), [1, -1], atol=0.3)


def test_a_network_by_a_number_is_a_varying_coefficient():
    fitted = model(mlp, "y ~ z:deep(x)").fit(epochs=1)
    shift = fitted.predict({"x": [0.5] * 3, "z": [0.0, 1.0, 3.0]}, "shift")
    np.testing.assert_allclose(shift, fitted.networks["deep"](torch.tensor([[0.5]])).item() * np.array([0, 1, 3]), 1e-5)


@pytest.mark.parametrize("width", [1, 5])
def test_an_interacting_network_of_any_width_gives_features(width):
    data = rows(500).eval("y = exp(x / 2) * noise")
    fitted = model(lambda: mlp(width), "y | deep(x) ~ 1", data).fit(epochs=12, learning_rate=0.02)
    np.testing.assert_allclose(fitted.distribution({"x": [-1.0, 1.0]}).stddev, np.exp([-0.5, 0.5]), rtol=0.25)
    assert np.isfinite(fitted.cross_validate(2, epochs=1).scores).all(axis=None)


def test_a_layer_has_its_own_learning_rate():
    untrained = model()
    before = state(untrained.networks["deep"])
    after = state(untrained.fit(epochs=1, learning_rate={"deep.0": 0, "deep.0.bias": 0.01}).networks["deep"])
    assert [name for name in before if torch.equal(before[name], after[name])] == ["0.weight"]
    with pytest.raises(pt.OptionError, match=r"'deep\.7', which is no term or layer"):
        untrained.fit(learning_rate={"deep.7": 0.1})


def test_a_network_that_added_nothing_draws_a_warning():
    data = rows(600).eval("y = z + noise")
    with pytest.warns(pt.ConvergenceWarning, match=r"nn\(x, hidden=4\)' has added nothing"):
        pt.LmNN("y ~ z + nn(x, hidden=4)", data).fit(patience=2)
    pt.LmNN("y ~ x + nn(z, hidden=4)", data).fit(patience=2, epochs=30, learning_rate=0.05)


def test_a_loss_that_is_still_falling_needs_more_epochs_and_no_simpler_model():
    with pytest.warns(pt.ConvergenceWarning, match="still falling.*Train for longer") as caught:
        model(formula="y ~ nn(x, hidden=4)").fit(validation_split=0, batch_size=200)
    assert "simplify" not in str(caught[0].message)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ nn(x, shared=True) | nn(z, shared=True)", "shares its network with nothing"),
        ("y ~ nn(x, frequencies=-1)", "frequencies must be a whole number"),
        ("y ~ nn(x, frequencies=1000000)", "Lower frequencies"),
        ("y ~ nn(x, gates='yes')", "gates must be True or False"),
        ("y ~ nn(x, by=g, allow_missing=True)", "cannot be combined with by"),
        ("y ~ z:nn(x, by=g)", "multiplied by two variables"),
        ("y ~ g:deep(x)", "one output for each level"),
    ],
)
def test_refusals(formula, message):
    with pytest.raises(pt.FormulaError, match=message):
        model(mlp, formula, rows().eval("y = noise"))
