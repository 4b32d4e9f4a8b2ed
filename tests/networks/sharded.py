"""Fits that `test_sharding.py` runs in one process and under torchrun."""

import json
import os
import sys
from pathlib import Path

import numpy as np
import torch
from torch import nn

import pyro_trafo as pt

from ..partitions.frames import from_parts, split
from .helpers import curved, mlp, seeded

RANK = int(os.environ.get("RANK", "0"))


class Awkward(nn.Module):
    """Random features in a plain attribute, a frozen layer, and a parameter that no row uses."""

    def __init__(self):
        super().__init__()
        self.frequencies = torch.randn(1, 4, dtype=torch.float64)
        self.frozen, self.last = nn.Linear(4, 4).requires_grad_(False), nn.Linear(4, 1)
        self.unused = nn.Parameter(torch.ones(1))
        self.register_buffer("mask", torch.rand(4) > 0.2)

    def forward(self, x):
        return self.last(self.frozen((x @ self.frequencies).sin()).tanh() * self.mask)


class Scaled(nn.Linear):
    def __init__(self, factor):
        super().__init__(1, 1)
        self.factor = factor

    def forward(self, x):
        return self.factor * super().forward(x)


def results():
    data, weights, found = curved(203), np.random.default_rng(0).integers(1, 4, 203), {}
    batches = {"epochs": 3, "batch_size": 25}
    for name, (network, options) in {
        "batches": (mlp, batches),
        "line search": (mlp, {"epochs": 1, "batch_size": 203, "optimizer": "lbfgs"}),
        "one process stops": (mlp, {"batch_size": 50, "callbacks": lambda epoch: RANK == 0 and epoch.epoch == 2}),
        "instance": (seeded(mlp, RANK), batches),
        "frozen instance": (seeded(mlp, RANK).requires_grad_(False), batches),
        "awkward instance": (seeded(Awkward, RANK), batches | {"optimizer": "adamw"}),
    }.items():
        networks = {"deep": network.double() if isinstance(network, nn.Module) else lambda: mlp().double()}
        model = pt.ColrNN("y ~ x + ridge(z, la=0.1) + deep(x)", data, networks=networks, weights=weights, order=4)
        model.fit(progress=False, **options)
        found[name] = [*model.history.to_numpy().ravel(), *model.coef(), *model.predict(data.head(5))]
        found[name] += torch.cat([p.flatten() for p in model.networks["deep"].parameters()]).tolist()
    found["unused"] = [model.networks["deep"].unused.item()]
    return found


def refusals():
    data, found = curved(), {}
    reordered = data.assign(x=np.roll(data.x, RANK))
    for name, (rows, build, options) in {
        "seeds": (data, {"seed": RANK}, {}),
        "responses": (data.assign(y=np.roll(data.y, RANK)), {}, {}),
        "covariates": (reordered, {}, {}),
        "covariates differ": (data.assign(z=data.z + RANK), {}, {}),
        "validation rows": (data, {}, {"validation_data": reordered}),
        "options": (data, {}, {"batch_size": 50 + RANK}),
        "shapes": (data, {"networks": {"deep": nn.Linear(1, 1, bias=RANK == 0)}}, {}),
        "not a tensor": (data, {"networks": {"deep": Scaled(1 + RANK)}}, {}),
    }.items():
        try:
            pt.LmNN("y ~ z + deep(x)", rows, **{"networks": {"deep": mlp}} | build).fit(epochs=1, **options)
        except pt.errors.OptionError as error:
            found[name] = str(error)
    return found


def _note(number):
    with Path(sys.argv[1], f"read by {os.environ['RANK']}").open("a") as log:
        log.write(f"{number} ")


def on_partitions():
    """The fits of a frame with an empty partition, and the error for one with a bad value."""
    data = curved(240)
    parts = [data.iloc[start:stop] for start, stop in ((0, 50), (50, 50), (50, 130), (130, 200), (200, 240))]
    frame = from_parts(parts, _note)
    newton = pt.ColrNN("y ~ scale(x) + z", frame).fit()
    network = pt.ColrNN("y ~ x + z + deep(x)", frame, networks={"deep": seeded(mlp, RANK)}).fit(epochs=2)
    found = {
        name: [*model.coef(), model.summary().facts["log-likelihood"], *model.predict(data.head(3))]
        for name, model in (("newton", newton), ("network", network))
    }
    for name, bad in (
        ("different", split(curved(seed=RANK))),
        ("bad value", from_parts([data.assign(z=1), data.assign(z=-1)])),
    ):
        try:
            pt.ColrNN("y ~ x", bad, weights="z" if name == "bad value" else None).fit()
        except pt.errors.TrafoError as error:
            found[name] = str(error)
    return found


def alone():
    """No other process takes part."""
    frames = curved(), split(curved())
    return [pt.LmNN("y ~ z + nn(x)", data).fit(epochs=1, shard=False).coef().item() for data in frames]


def in_a_group_without_cpu_tensors():
    """Like an NCCL group, this one carries CUDA tensors alone."""
    store = torch.distributed.FileStore(str(Path(sys.argv[1], "store")), 2)
    torch.distributed.destroy_process_group()
    torch.distributed.init_process_group("cuda:gloo", store=store, rank=RANK, world_size=2)
    return pt.LmNN("y ~ z + deep(x)", curved(), networks={"deep": seeded(mlp, RANK)}).fit(epochs=1).coef().tolist()


if __name__ == "__main__":
    found = {"results": results(), "refusals": refusals(), "partitions": on_partitions()}
    if RANK == 0:
        Path(sys.argv[1], "alone.json").write_text(json.dumps(alone()))
    found["other group"] = in_a_group_without_cpu_tensors()
    Path(sys.argv[1], f"{RANK}.json").write_text(json.dumps(found))
