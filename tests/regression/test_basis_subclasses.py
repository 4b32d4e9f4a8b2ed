"""A subclass of a built-in basis keeps its parent's fast path, unless it changes what that rests on."""

import numpy as np
import pytest
import torch

import pyro_trafo as pt

x, noise = np.random.default_rng(0).normal(size=(2, 300))
DATA = {
    "x": x,
    "y": np.sinh(x + noise),
    "z": x + noise,
    "count": np.floor(np.exp(1 + (x + noise) / 2)),
    "level": (x + noise > 0) * 1,
}


@pytest.mark.parametrize(
    ("response", "parent", "arguments"),
    [
        ("z", pt.BernsteinBasis, (6, (-4, 4))),
        ("y", pt.LinearBasis, ()),
        ("count", pt.CountBasis, (6, (0, 20))),
        ("level", pt.OrdinalBasis, (2,)),
    ],
)
def test_an_empty_subclass_takes_its_parents_steps(response, parent, arguments):
    own, built_in = (
        pt.TransformationModel(f"{response} ~ x", DATA, basis=kind(*arguments)).fit()
        for kind in (type("Own", (parent,), {}), parent)
    )
    assert type(own.basis).__name__ == "Own"
    assert own.history.equals(built_in.history)
    assert own.coef().equals(built_in.coef())


def test_a_subclass_with_other_functions_is_fitted_and_predicted_with_them():
    class InAsinh(pt.BernsteinBasis):
        def evaluate(self, y):
            return super().evaluate(y.asinh())

    own = pt.BoxCoxNN("y ~ x", DATA, basis=InAsinh(3, (-5, 5))).fit()
    by_hand = pt.BoxCoxNN("y ~ x", {"x": x, "y": x + noise}, order=3, support=(-5, 5)).fit()
    np.testing.assert_allclose(own.coef(), by_hand.coef(), atol=1e-4)
    np.testing.assert_allclose(own.predict(), np.sinh(by_hand.predict()), atol=1e-3)


def test_a_subclass_with_another_constraint_keeps_to_it():
    class Steep(pt.LinearBasis):
        def constrain(self, raw):
            return torch.stack([raw[..., 0], 2 + raw[..., 1].exp()], -1)

    model = pt.BoxCoxNN("y ~ x", {"x": x, "y": x + noise / 3}, basis=Steep(), fixed={"baseline": [0.0, 2.5]}).fit()
    np.testing.assert_allclose(model.coef("interacting"), [0.0, 2.5], atol=1e-6)
