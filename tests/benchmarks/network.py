"""An epoch with a 20-128-128-1 network at batch size 1,024, against a bare PyTorch loop."""

import sys
import time

import numpy as np
import torch
from torch import nn

import pyro_trafo as pt

from .timing import best_time, report
from .workloads import RHS, tabular

BATCH, EPOCHS, ROUNDS = 1024, 6, 3


def network():
    return nn.Sequential(nn.Linear(20, 128), nn.ReLU(), nn.Linear(128, 128), nn.ReLU(), nn.Linear(128, 1))


def bare_epoch_seconds(data):
    x, y = (torch.tensor(data[names].to_numpy("float32")).contiguous() for names in (RHS.split(" + "), "y"))
    module, log_spread = network(), torch.zeros((), requires_grad=True)
    optimizer = torch.optim.Adam([*module.parameters(), log_spread])

    def epoch():
        for rows in torch.randperm(len(y)).split(BATCH):
            optimizer.zero_grad()
            (0.5 * ((y[rows] - module(x[rows])[:, 0]) / log_spread.exp()) ** 2 + log_spread).mean().backward()
            optimizer.step()

    return best_time(epoch, EPOCHS - 1)


def our_epoch_seconds(data):
    """The time between two epochs' ends, so that all the work of an epoch counts, and the set-up does not."""
    ends = []
    model = pt.ColrNN(f"y ~ deep({RHS.replace(' +', ',')})", data, networks={"deep": network})
    model.fit(
        epochs=EPOCHS,
        batch_size=BATCH,
        validation_split=0,
        progress=False,
        callbacks=[lambda _: ends.append(time.perf_counter())],
    )
    return np.diff(ends).min()


if __name__ == "__main__":
    rows = tabular()
    ours, bare = np.min([(our_epoch_seconds(rows), bare_epoch_seconds(rows)) for _ in range(ROUNDS)], axis=0)
    sys.exit(not report("One epoch", ours / bare, 1.5, ours=ours, theirs=bare, rival="PyTorch", at_most=True))
