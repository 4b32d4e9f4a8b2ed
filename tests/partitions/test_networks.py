"""Networks train from a few partitions at a time."""

import numpy as np
import pytest

import pyro_trafo as pt
from pyro_trafo.inference.svi import feeds
from pyro_trafo.partitions import rules

from ..networks.helpers import curved, mlp
from .frames import from_parts, split

DATA = curved(2000).assign(g=np.repeat(["a", "b", "c"], [1200, 799, 1]), w=np.tile([1, 2], 1000))
PARTS = [DATA.iloc[start : start + 250] for start in range(0, len(DATA), 250)]


@pytest.fixture
def small_windows(monkeypatch):
    monkeypatch.setattr(feeds, "WINDOW_BYTES", 60_000)
    monkeypatch.setattr(rules, "SAMPLE_ROWS", 500)


def test_training_from_windows_is_as_good_as_in_memory(small_windows):
    streamed, whole = (
        pt.LmNN("y ~ x + z + fac(g) + nn(x, hidden=16)", data, weights="w").fit(epochs=8, learning_rate=0.02)
        for data in (from_parts(PARTS), DATA)
    )
    new = curved(3000, seed=1).assign(g="a")
    assert streamed.score(new) < whole.score(new) + 0.02 < pt.LmNN("y ~ x + z", DATA).fit().score(new) - 0.3
    assert streamed.log_likelihood() == pytest.approx(streamed.log_likelihood(DATA), rel=1e-6)
    # The level with a single row is trained on, and is not held out.
    assert np.isfinite(streamed.confint().to_numpy()).all()


def test_an_epoch_takes_every_row_once_and_reads_one_window_at_a_time(small_windows):
    events = []

    def loss(distribution, y):
        events.append(y.tolist())
        return -distribution.log_prob(y)

    def end_of_epoch(_):
        epochs.append(events[:])
        events.clear()

    epochs, model = [], pt.LmNN("y ~ z + deep(x)", from_parts(PARTS, events.append), networks={"deep": mlp})
    model.fit(epochs=3, batch_size=64, validation_split=0, loss=loss, callbacks=end_of_epoch)
    for epoch in epochs[1:]:
        assert sorted(y for event in epoch if isinstance(event, list) for y in event) == sorted(DATA.y)
        assert sorted(event for event in epoch if isinstance(event, int)) == list(range(len(PARTS)))
        held = np.cumsum([250 if isinstance(event, int) else -len(event) for event in epoch])
        assert held.max() < 4 * 250 + 64
    assert epochs[1] != epochs[2]


def test_the_linear_part_of_a_network_is_moved_by_all_rows(small_windows):
    network = mlp(inputs=2).double().requires_grad_(False)
    streamed, whole = (
        pt.LmNN("y ~ x + z + deep(x, w)", data, networks={"deep": network}).fit(epochs=0, validation_split=0)
        for data in (split(DATA, "x"), DATA)
    )
    terms = [model.predict(DATA, "terms")["deep(x, w)"] for model in (streamed, whole)]
    np.testing.assert_allclose(*terms, atol=1e-9)


def test_nn_standardises_by_all_rows_and_sees_a_rare_gap(small_windows):
    data = DATA.assign(x=DATA.x.where(DATA.index != 777))
    streamed, whole = (
        pt.LmNN("y ~ nn(x, g, allow_missing=True)", rows).fit(epochs=0) for rows in (split(data, "x"), data)
    )
    inputs = []
    for model in (streamed, whole):
        network = next(iter(model.networks.values()))
        network.register_forward_pre_hook(lambda _, arguments: inputs.append(arguments[0]))
        model.predict(data)
    np.testing.assert_allclose(*inputs, atol=1e-6)


def test_svi_without_networks_reaches_the_optimum():
    model = pt.LmNN("y ~ x + z", from_parts(PARTS[:2])).fit("svi", epochs=60)
    assert model.log_likelihood() > pt.LmNN("y ~ x + z", DATA.head(500)).fit().log_likelihood() - 0.5


@pytest.mark.parametrize("kind", [split, lambda data: data])
def test_validation_rows_may_be_a_frame_of_either_kind(kind):
    new = curved(300, seed=1)
    model = pt.LmNN("y ~ z + nn(x)", split(DATA)).fit(epochs=1, validation_data=kind(new))
    assert model.history.validation_loss.iloc[-1] == pytest.approx(model.score(new), rel=1e-6)


def test_partitions_that_are_sorted_by_the_response_draw_a_warning(small_windows):
    with pytest.warns(pt.DataWarning, match="Shuffle the rows"):
        pt.LmNN("y ~ nn(x)", split(DATA, "y", (0, 0.5, 1))).fit(epochs=1)
