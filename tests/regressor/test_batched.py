"""Ensembles that are trained in one batched step, rotating validation rows, and the members' seeds."""

import numpy as np
import pytest
import torch

import pyro_trafo as pt
from pyro_trafo.inference.svi.muon import orthogonalised
from tests.networks.helpers import curved, model
from tests.terms.simulated import responses

TERM = "nn(x, z, hidden=8, frequencies=2, gates=True, shared=True)"


def test_a_member_is_the_same_whoever_trains_beside_it():
    untrained = pt.ColrNN(f"y ~ z + {TERM} | {TERM}", curved(), scale_shift=True)
    # These steps reach past those of Adam alone.
    options = {"batched": True, "epochs": 2, "batch_size": 3}
    two, three = (untrained.ensemble(seeds=seeds, **options).members for seeds in ([1, 2], [1, 3, 2]))
    np.testing.assert_allclose(two[1].predict(), three[2].predict(), atol=1e-3)
    assert np.abs(two[1].predict() - three[1].predict()).max() > 0.01


def test_the_kept_state_is_the_one_with_the_best_validation_loss():
    held_out = curved(60, seed=1)
    untrained = pt.LmNN(f"y ~ {TERM} | {TERM}", curved(20), scale_shift=True)
    ensemble = untrained.ensemble(2, batched=True, validation_data=held_out, epochs=80, learning_rate=0.02)
    for member in ensemble.members:
        losses = member.history.validation_loss
        assert member.score(held_out) == pytest.approx(losses.min(), abs=1e-5)
        assert losses.iloc[-1] > losses.min() + 0.01


def test_rotation_holds_out_each_row_once():
    members = pt.LmNN("y ~ 1", curved()).ensemble(4, rotate_validation=True, validation_split=0.25).members
    means = [member.predict(type="mean")[0] for member in members]
    assert np.mean(means) == pytest.approx(curved().y.mean()) and np.std(means) > 0.01


def test_a_batched_member_trains_on_just_the_rows_that_it_does_not_validate_on():
    options = {"rotate_validation": True, "validation_split": 0.25, "epochs": 1, "learning_rate": 0}
    ensemble = pt.LmNN("y ~ nn(x)", curved()).ensemble(4, batched=True, **options)
    training, held_out = np.array([member.history.loc[0, ["loss", "validation_loss"]] for member in ensemble.members]).T
    np.testing.assert_allclose(0.75 * training + 0.25 * held_out, ensemble.score())
    assert held_out.mean() == pytest.approx(ensemble.score()) and held_out.std() > 0.01


# With lags the likelihood is not concave, and a member that stops early is not at its optimum.
@pytest.mark.filterwarnings("ignore:Member .. The information matrix is not positive definite")
@pytest.mark.parametrize(
    "formula",
    [
        "Surv(entry, time, event) ~ x + nn(hint, hidden=8)",
        "count ~ s(z, k=4) + fac(g) + g:nn(hint, hidden=8) | nn(z, hidden=2)",
        "grade | nn(hint, hidden=8, dropout=0.1) ~ lasso(x)",
        "y | g + nn(hint, hidden=8) ~ atplag(1)",
    ],
)
def test_every_response_and_part_improves_on_its_start(formula):
    data = responses(200).assign(entry=lambda d: d.time / 10, hint=lambda d: d.y + 2 * curved().x)
    untrained = pt.TransformationModel(formula, data, weights=np.tile([1, 3], 100))
    member = untrained.ensemble(2, batched=True, validation_data=data, epochs=15, batch_size=40).members[1]
    losses = member.history.validation_loss
    assert member.score(data) == pytest.approx(losses.min(), abs=1e-5)
    assert losses.min() < losses[0] - 0.03


def test_a_member_that_breaks_down_keeps_its_best_state():
    with pytest.warns(pt.ConvergenceWarning, match="became NaN"):
        ensemble = pt.LmNN("y ~ nn(x)", curved()).ensemble(1, batched=True, epochs=6, learning_rate=1e30)
    assert not ensemble.members[0].converged
    assert np.isfinite(ensemble.score())


def test_seeds_fix_single_members():
    first, second = (model().ensemble(seeds=seeds, epochs=1).members for seeds in ([5, 6], [6]))
    assert first[1].predict().equals(second[0].predict())
    assert not first[0].predict().equals(second[0].predict())


@pytest.mark.parametrize("shape", [(3, 8, 20), (3, 20, 8)])
def test_muon_s_step_is_near_the_polar_factor(shape):
    matrices = torch.randn(shape, generator=torch.Generator().manual_seed(0))
    left, _, right = torch.linalg.svd(matrices, full_matrices=False)
    assert torch.linalg.matrix_norm(orthogonalised(matrices) - left @ right, 2).max() < 0.35


@pytest.mark.parametrize("latent", ["normal", "logistic", "min_extreme"])
def test_a_mixture_s_quantiles_invert_its_cdf(latent):
    untrained = pt.TransformationModel("y | nn(x, hidden=4) ~ 1", curved(), latent=latent)
    mixture = untrained.ensemble(3, pool="density", epochs=1, learning_rate=0.1).distribution(curved(20))
    p = torch.tensor([1e-12, 0.01, 0.4, 0.5, 0.999], dtype=torch.float64)[:, None]
    torch.testing.assert_close(mixture.cdf(mixture.icdf(p)), p.expand(-1, 20), rtol=1e-9, atol=0)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ deep(x)", {"batched": True}, "all nn"),
        ("y ~ x", {"batched": True}, "all nn"),
        ("y ~ nn(x)", {"batched": True, "optimizer": "sgd"}, "Leave out optimizer"),
        ("y ~ nn(x)", {"batched": True, "n_jobs": 2}, "Leave out n_jobs"),
        ("y ~ nn(x)", {"batched": True, "validation_split": 0}, "needs validation rows"),
        ("y ~ nn(x)", {"rotate_validation": True, "validation_data": curved()}, "no validation_data"),
        ("y ~ nn(lag(y, 1))", {"rotate_validation": True}, "latest rows"),
        ("y ~ nn(x)", {"n_members": 3, "seeds": [1, 2]}, "one whole number for each member"),
        ("y ~ nn(x)", {"seeds": 1}, "one whole number for each member"),
    ],
)
def test_refusals(formula, options, message):
    with pytest.raises(pt.OptionError, match=message):
        model(formula=formula).ensemble(**options)
