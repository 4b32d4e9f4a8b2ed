import dataclasses
import functools
import json
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from pyro.nn import PyroModule, PyroParam
from scipy import sparse

import pyro_trafo as pt
from pyro_trafo.models.interface import fit_of
from tests.storage import level_types, zoo

FILES = Path(__file__).parent / "files"
pytestmark = pytest.mark.filterwarnings(
    "ignore:NUTS had",
    "ignore:No training row was at risk",
    "ignore:The training data do not determine",
    "ignore:The scaling term fac",
)
fitted = functools.cache(zoo.fitted)


#: What a file leaves out on purpose: the training rows, and options of a smooth that its margins have taken in.
NOT_SAVED = {"table", "observations", "recorded_log_likelihood", "Expression.state"}
NOT_SAVED |= {f"BasisOptions.{option}" for option in ("k", "m", "xt", "period")}
#: Results that a file holds in place of the rows.
NOT_SAVED |= {"recorded_tests", "recorded_limits"}


def assert_same(saved, loaded, where):
    """Compares two of the package's values in depth."""
    if isinstance(saved, torch.nn.Module):
        assert_same(saved.state_dict(), loaded.state_dict(), where)
    elif isinstance(saved, torch.Tensor | np.ndarray):
        assert type(saved) is type(loaded), where
        np.testing.assert_array_equal(np.asarray(saved), np.asarray(loaded), err_msg=where, strict=True)
    elif sparse.issparse(saved):
        assert_same(saved.toarray(), loaded.toarray(), where)
    elif isinstance(saved, dict):
        assert list(saved) == list(loaded), where
        for key in saved:
            assert_same(saved[key], loaded[key], f"{where}[{key!r}]")
    elif isinstance(saved, list | tuple):
        assert len(saved) == len(loaded), where
        for j, pair in enumerate(zip(saved, loaded, strict=True)):
            assert_same(*pair, f"{where}[{j}]")
    elif type(saved).__module__.startswith("pyro_trafo") or isinstance(saved, pt.Term):
        assert type(saved) is type(loaded), where
        is_data = dataclasses.is_dataclass(saved)
        for name in [field.name for field in dataclasses.fields(saved) if field.compare] if is_data else vars(saved):
            if not NOT_SAVED & {name, f"{type(saved).__name__}.{name}"}:
                assert_same(getattr(saved, name), getattr(loaded, name), f"{where}.{name}")
    elif isinstance(saved, torch.distributions.Distribution | pt.Basis):
        assert type(saved).__name__ == type(loaded).__name__, where
    else:
        assert saved == loaded or (saved != saved and loaded != loaded), where


@pytest.mark.parametrize("name", zoo.NAMES)
def test_every_attribute_has_its_place_in_a_record(name, tmp_path):
    fitted(name).save(tmp_path / name)
    assert_same(fit_of(fitted(name)), fit_of(zoo.load(tmp_path / name)), "fit")


def test_a_new_process_predicts_exactly_the_same(tmp_path):
    for name in zoo.NAMES:
        fitted(name).save(tmp_path / name)
    code = (
        "import json, sys; from tests.storage.zoo import *; print(json.dumps([results(load(p)) for p in sys.argv[1:]]))"
    )
    command = [sys.executable, "-c", code, *(tmp_path / name for name in zoo.NAMES)]
    loaded = json.loads(subprocess.run(command, capture_output=True, check=True, cwd=FILES.parents[2]).stdout)
    for name, found in zip(zoo.NAMES, loaded, strict=True):
        np.testing.assert_equal(found, zoo.results(fitted(name)), err_msg=name)


@pytest.mark.parametrize("path", sorted(FILES.glob("*/*.safetensors")), ids=lambda p: f"{p.parent.name}/{p.stem}")
def test_files_of_every_release_open(path):
    found = zoo.results(zoo.load(path))
    for key, expected in json.loads(path.with_suffix(".json").read_text()).items():
        np.testing.assert_allclose(found[key], expected, rtol=1e-5, atol=1e-6, err_msg=key)


@pytest.mark.parametrize("name", ["splines", "networks", "ordinal", "series", "ensemble", "posterior"])
def test_pickling_and_saving_again_lose_nothing(name, tmp_path):
    original = fitted(name)
    np.testing.assert_equal(zoo.results(pickle.loads(pickle.dumps(original))), zoo.results(original))
    original.save(tmp_path / "first")
    zoo.load(tmp_path / "first").save(tmp_path / "second")
    loaded = zoo.load(tmp_path / "second")
    np.testing.assert_equal(zoo.results(loaded), zoo.results(original))
    assert type(loaded) is type(original) and repr(loaded) == repr(original)
    pd.testing.assert_frame_equal(*(one.predict(zoo.rows(9, 1), "quantile") for one in (loaded, original)))
    if isinstance(original, pt.TransformationModel):
        assert str(loaded.summary()) == str(original.summary())
        pd.testing.assert_frame_equal(loaded.history, original.history)


def test_a_model_with_a_lambda_factory_pickles():
    model = pt.ColrNN("y ~ deep(image)", zoo.rows(), networks={"deep": lambda: zoo.network()}).fit(epochs=1)
    copied = pickle.loads(pickle.dumps(model))
    pd.testing.assert_series_equal(copied.predict(), model.predict())
    assert len(copied.ensemble(2, epochs=1).members) == 2


def test_a_file_holds_no_training_rows(tmp_path):
    sizes = []
    for n in (1000, 4000):
        data = zoo.rows(n)
        pt.ColrNN("y ~ g + s(x) + s(z, w) + lag(y, 1)", data, order=4).fit().save(tmp_path / "model")
        content = (tmp_path / "model").read_bytes()
        sizes.append(len(content))
        # The ends of each range are kept, as the support or for grids.
        for values in (np.sort(data[name])[1:-1:10] for name in ("y", "x", "z")):
            assert not any(value.tobytes() in content or repr(float(value)).encode() in content for value in values)
    assert sizes[1] < 1.2 * sizes[0]


def test_a_loaded_model_asks_for_rows_where_it_needs_them(tmp_path):
    for name in ("series", "posterior", "ensemble"):
        fitted(name).save(tmp_path / name)
    model, history = (
        zoo.load(tmp_path / "series"),
        pd.DataFrame({k: zoo.rows()[k] for k in ("y", "x", "id")}).query("id == 1"),
    )
    for call in (model.predict, model.fit, model.residuals, model.posterior, model.ensemble, lambda: model.forecast(1)):
        with pytest.raises(pt.DataError, match="no training rows"):
            call()
    pd.testing.assert_frame_equal(
        *(one.forecast(2, history=history, n_paths=5, seed=0) for one in (model, fitted("series")))
    )
    np.testing.assert_array_equal(
        zoo.load(tmp_path / "posterior").to_arviz(zoo.rows()).log_likelihood["y"],
        fitted("posterior").to_arviz().log_likelihood["y"],
    )
    ensemble = zoo.load(tmp_path / "ensemble")
    with pytest.raises(pt.DataError, match="no training rows"):
        ensemble.to_arviz(prior=torch.distributions.Normal(0.0, 1.0))
    spread = ensemble.to_arviz(draws=4000).posterior["shift"].std("draw").to_numpy()[:, 0]
    np.testing.assert_allclose(spread, [member.vcov().iloc[0, 0] ** 0.5 for member in ensemble.members], rtol=0.05)


@pytest.mark.parametrize("kind", level_types.LEVELS)
def test_levels_of_any_type_survive(kind, tmp_path):
    data = {name: level_types.factor(kind, 1 * (zoo.rows(40)[name] > 0)) for name in "xw"}
    model = pt.PolrNN("x ~ w", data).fit()
    model.save(tmp_path / "model")
    pd.testing.assert_series_equal(pt.load(tmp_path / "model").predict(data, "pdf"), model.predict(data, "pdf"))


class Unusual(PyroModule):
    """Random features outside the state, tied weights, and a constrained parameter."""

    def __init__(self):
        super().__init__()
        self.frequencies = torch.randn(1, 2)
        self.register_buffer("phases", torch.randn(2), persistent=False)
        self.first, self.second = torch.nn.Linear(2, 2), torch.nn.Linear(2, 2)
        self.second.weight = self.first.weight
        self.gain = PyroParam(torch.rand(1), torch.distributions.constraints.positive)

    def forward(self, x):
        return self.gain * self.second(self.first((x @ self.frequencies + self.phases).cos())).sum(-1)


def test_every_tensor_of_a_network_and_numpy_constants_survive(tmp_path):
    networks = {"deep": Unusual}
    model = pt.LmNN("y ~ deep(x) + I(z**K)", zoo.rows(), networks=networks, context={"K": np.int64(2)}).fit(epochs=1)
    model.save(tmp_path / "model")
    loaded = pt.load(tmp_path / "model", networks=networks)
    pd.testing.assert_series_equal(loaded.predict(zoo.rows()), model.predict(), check_exact=True)
    assert loaded.networks["deep"].first.weight is loaded.networks["deep"].second.weight
