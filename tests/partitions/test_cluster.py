"""Two worker processes on loopback. They are started once, since that takes seconds."""

import os
import signal
import sys

import pandas as pd
import pytest

import pyro_trafo as pt

from ..benchmarks.workloads import tabular
from .cluster import two_workers
from .frames import assert_same_fit, from_parts

FORMULA = "Surv(time, event) ~ x0 + scale(x1) + grade"


@pytest.mark.skipif(sys.platform != "linux", reason="kills a process by a signal")
def test_workers_give_the_fit_of_memory_even_if_one_is_killed(tmp_path):
    data = tabular(4000)[["time", "event", "x0", "x1", "grade"]].sort_values("time")
    expected, client_process, order = pt.CoxphNN(FORMULA, data).fit(), os.getpid(), tmp_path / "kill"

    def read(number):
        assert os.getpid() != client_process
        (tmp_path / f"{os.getpid()}.reader").touch()
        if number == 5 and order.exists():
            # The worker dies in the middle of a pass, with results that it has not handed over.
            order.rename(tmp_path / f"{os.getpid()}.killed")
            os.kill(os.getpid(), signal.SIGKILL)

    frame = from_parts([data.iloc[start : start + 500] for start in range(0, len(data), 500)], read)
    with two_workers(tmp_path):
        model = pt.CoxphNN(FORMULA, frame).fit()
        assert_same_fit(model, expected)
        assert len(list(tmp_path.glob("*.reader"))) == 2

        survivor = pt.CoxphNN(FORMULA, frame).fit(callbacks=lambda step: step.epoch == 1 and order.touch())
        assert len(list(tmp_path.glob("*.killed"))) == 1
        assert_same_fit(survivor, expected)

        pd.testing.assert_series_equal(model.predict(frame).compute(), expected.predict(data))
        assert model.score(frame) == pytest.approx(expected.score(data))
        with pytest.raises(pt.DataError, match=r"In partition \d: 'x0' is infinite"):
            model.score(frame.assign(x0=float("inf")))
        network = pt.CoxphNN("Surv(time, event) ~ x0 + nn(x1)", frame).fit(epochs=1)
        assert network.log_likelihood() == pytest.approx(network.log_likelihood(data))
