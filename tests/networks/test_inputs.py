"""What a network is called with, and what is refused before training."""

import numpy as np
import pandas as pd
import pyro
import pytest
import torch
from pyro.distributions import Normal
from pyro.nn import PyroModule, PyroSample
from torch import nn

import pyro_trafo as pt

from .helpers import curved, mlp, model


class Spy(nn.Module):
    def __init__(self):
        super().__init__()
        self.bias = nn.Parameter(torch.zeros(()))

    def forward(self, *arguments):
        self.seen = arguments
        return self.bias.expand(len(arguments[0]))


def test_numbers_are_joined_and_everything_else_is_an_argument_of_its_own():
    tokens, pixels = np.arange(60, dtype=np.int32).reshape(20, 3), torch.full((20, 1, 2, 2), 255, dtype=torch.uint8)
    data = dict(curved(20)) | {"g": ["b", "a"] * 10, "tokens": tokens, "pixels": pixels}
    fitted = model(Spy, "y ~ deep(tokens, x, g, pixels, z)", data).fit(epochs=0)
    fitted.predict(data)
    seen = fitted.networks["deep"].seen
    expected = [tokens, np.column_stack([data["x"], data["z"]]), [1, 0] * 10, pixels]
    assert [one.dtype for one in seen] == [torch.int64, torch.float32, torch.int64, torch.float32]
    for found, wanted in zip(seen, expected, strict=True):
        np.testing.assert_allclose(found, wanted, rtol=1e-6)


def test_inputs_take_the_dtype_of_the_module():
    assert model(Spy().double()).fit(epochs=1).networks["deep"].seen[0].dtype == torch.float64


@pytest.mark.parametrize("sparse", [False, True])
def test_an_embedding_learns_from_a_token_matrix_and_can_be_looked_at(sparse):
    random = np.random.default_rng(0)
    effects, tokens = random.normal(size=10), random.integers(10, size=(400, 4))
    data = {"tokens": tokens, "y": effects[tokens].sum(1) + random.normal(size=400)}
    fitted = model(lambda: nn.EmbeddingBag(10, 1, mode="sum", sparse=sparse), "y ~ deep(tokens)", data)
    learned = fitted.fit(epochs=15, batch_size=100, learning_rate=0.1).networks["deep"].weight.detach()[:, 0]
    assert np.corrcoef(learned, -effects)[0, 1] > 0.97


class Files(torch.utils.data.Dataset):
    def __init__(self, folder, count):
        self.folder, self.count, self.waiting, self.most = folder, count, 0, 0

    def __len__(self):
        return self.count

    def __getitem__(self, row):
        self.waiting += 1
        self.most = max(self.most, self.waiting)
        return np.load(self.folder / f"{row}.npy"), "a label"


def test_a_dataset_is_loaded_batch_by_batch_and_gives_the_fit_of_its_array(tmp_path):
    data = dict(curved(100))
    data["z"][3] = np.nan
    images = np.random.default_rng(0).normal(size=(100, 1, 96, 96)).astype("float32")
    for row, image in enumerate(images):
        np.save(tmp_path / f"{row}.npy", image)
    files = Files(tmp_path, 100)

    def network():
        module = nn.Sequential(nn.AvgPool2d(48), nn.Flatten(), nn.Linear(4, 1))
        module.register_forward_hook(lambda *_: setattr(files, "waiting", 0))
        return module

    with pytest.warns(pt.DataWarning, match="missing"):
        lazy, eager = (model(network, "y ~ z + deep(image)", data | {"image": source}) for source in (files, images))
    np.testing.assert_array_equal(*(one.fit(epochs=2, batch_size=20).predict() for one in (lazy, eager)))
    assert 0 < files.most <= 21


class Overwriting(nn.Linear):
    def forward(self, x):
        return super().forward(x.div_(255)).squeeze()


def test_a_module_may_overwrite_its_input_and_squeeze_its_output():
    pixels = np.random.default_rng(0).uniform(0, 255, (200, 3)).astype("float32")
    before, data = pixels.copy(), dict(curved()) | {"pixels": pixels}
    fitted = model(lambda: Overwriting(3, 1), "y ~ deep(pixels)", data).fit(epochs=2, batch_size=200)
    assert fitted.predict({"pixels": pixels[:1]})[0] == pytest.approx(fitted.predict()[0], abs=1e-5)
    np.testing.assert_array_equal(pixels, before)


def test_a_missing_input_is_predicted_as_nan():
    predicted = model().fit(epochs=1).predict({"x": [0.0, np.nan], "z": [0.0, 0.0]})
    assert predicted.isna().tolist() == [False, True]


@pytest.mark.parametrize(("offset", "unit"), [(2000.0, 1.0), (0.0, 1e-9), (1e9, 1e6), (0.0, 1e-200), (0.0, 1e200)])
def test_nn_gives_the_same_fit_on_any_scale(offset, unit):
    data = curved()
    plain, wild = (pt.LmNN("y ~ nn(x, z)", d).fit(epochs=2) for d in (data, data.assign(x=offset + unit * data["x"])))
    np.testing.assert_allclose(wild.predict(), plain.predict(), atol=1e-3)


def test_nn_takes_factors_and_ignores_a_constant():
    random = np.random.default_rng(0)
    data = pd.DataFrame({"g": random.choice(list("abc"), 300), "x": random.normal(size=300), "one": 0.1})
    data["y"] = data["x"] * data["g"].map({"a": -1, "b": 0, "c": 1}).astype(float) + random.normal(size=300) / 2
    fitted = pt.LmNN("y ~ nn(x, g, one, hidden=16)", data).fit(epochs=20, batch_size=100, learning_rate=0.05)
    rows = pd.DataFrame({"g": list("abc"), "x": 1.0, "one": 0.1})
    np.testing.assert_allclose(fitted.predict(rows), [-1, 0, 1], atol=0.3)
    np.testing.assert_array_equal(fitted.predict(rows.assign(one=1e6)), fitted.predict(rows))
    with pytest.raises(pt.DataError, match="'d'"):
        fitted.predict(rows.assign(g="d"))


@pytest.mark.parametrize(
    ("formula", "network", "message"),
    [
        ("y ~ deep(x)", lambda: nn.Linear(1, 3), r"deep\(x\).*\(5,\) or \(5, 1\).*gave \(5, 3\)"),
        ("y ~ 1 | deep(x)", lambda: nn.Linear(1, 2), r"deep\(x\).*scaling part.*gave \(5, 2\)"),
        ("y | deep(x) ~ 1", lambda: nn.Unflatten(1, (1, 1)), r"deep\(x\).*\(5, k\).*gave \(5, 1, 1\)"),
        ("y | deep(x) ~ deep(z)", lambda: mlp(2), r"deep\(.\).*must give shape"),
        ("y ~ deep(x, z)", mlp, r"deep\(x, z\) fails on input of shape \(5, 2\)"),
        ("y ~ deep(x)", lambda: nn.LSTM(1, 1), r"deep\(x\).*gave tuple"),
        ("y ~ deep(x)", lambda: 3, "must build a torch module"),
        ("y ~ deep(x)", lambda a, b: None, "may take one argument"),
        ("y ~ deep(x)", "mlp", "must be a torch module"),
        ("y ~ nn(x, dropout=1)", mlp, "below 1"),
    ],
)
def test_a_wrong_network_is_named_before_training(formula, network, message):
    with pytest.raises(pt.FormulaError, match=message):
        model(network, formula)


def test_unequal_lengths_name_the_term_and_both_shapes():
    with pytest.raises(pt.DataError) as caught:
        model(formula="y ~ deep(scan)", data={"y": np.arange(100.0), "scan": np.zeros((90, 4))})
    assert all(part in str(caught.value) for part in ("deep(scan)", "(100,)", "(90, 4)"))


def test_a_dataset_of_uneven_rows_is_named():
    class Uneven:
        def __len__(self):
            return 200

        def __getitem__(self, row):
            return np.zeros(2 if row == 150 else 1)

    with pytest.raises(pt.DataError, match=r"one shape.*\(2,\).*150|one shape.*150.*\(2,\)"):
        model(formula="y ~ deep(rows)", data=dict(curved()) | {"rows": Uneven()}).fit(epochs=1)


def test_a_network_with_sites_that_fit_cannot_train_is_refused():
    class Stored(nn.Module):
        def forward(self, x):
            return x * pyro.param("slope", torch.tensor(1.0))

    bayesian = PyroModule[nn.Linear](1, 1)
    bayesian.bias = PyroSample(Normal(torch.zeros(1), 1.0).to_event(1))
    for network, site in (bayesian, "bias"), (Stored, "slope"):
        with pytest.raises(pt.FormulaError, match=rf"deep\(x\) has the Pyro site.*{site}"):
            model(network)
