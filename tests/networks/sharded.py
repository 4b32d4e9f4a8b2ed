"""Fits that `test_sharding.py` runs in one process and under torchrun."""

import json
import os
import sys
from pathlib import Path

import numpy as np

import pyro_trafo as pt

from .helpers import curved, mlp


def results():
    data, weights = curved(203), np.random.default_rng(0).uniform(0.5, 2, 203)
    rank, found = int(os.environ.get("RANK", "0")), {}
    for name, options in {
        "batches": {"epochs": 4, "batch_size": 25},
        "line search": {"epochs": 1, "batch_size": 203, "optimizer": "lbfgs"},
        "one process stops": {"batch_size": 50, "callbacks": lambda epoch: rank == 0 and epoch.epoch == 2},
    }.items():
        networks = {"deep": lambda: mlp().double()}
        model = pt.ColrNN("y ~ x + ridge(z, la=0.1) + deep(x)", data, networks=networks, weights=weights, order=4)
        model.fit(progress=False, **options)
        found[name] = [*model.history.to_numpy().ravel(), *model.coef(), *model.predict(data.head(5))]
    return found


if __name__ == "__main__":
    found = results()
    try:
        pt.LmNN("y ~ nn(x)", curved(), seed=int(os.environ["RANK"])).fit(epochs=1)
    except pt.FormulaError as error:
        found["refusal"] = str(error)
    Path(sys.argv[1], os.environ["RANK"] + ".json").write_text(json.dumps(found))
