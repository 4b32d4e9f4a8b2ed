"""A DataLoader as a column: its workers load the batches."""

import os

import numpy as np
import pytest
import torch
from torch.nn.utils.rnn import pad_sequence
from torch.utils.data import DataLoader, IterableDataset, TensorDataset

import pyro_trafo as pt

from .helpers import curved, mlp

DATA = curved(90)
INPUTS = torch.tensor(DATA[["x"]].to_numpy())

pytestmark = pytest.mark.filterwarnings("ignore:This DataLoader will create", "ignore:.*use of fork")


class Logged(TensorDataset):
    """Leaves a file for each process that reads it."""

    def __init__(self, folder):
        super().__init__(INPUTS)
        self.folder = folder

    def __getitem__(self, row):
        (self.folder / str(os.getpid())).touch()
        return super().__getitem__(row)


def fitted(column, network=mlp):
    data = {"y": DATA.y, "z": DATA.z, "item": column}
    return pt.LmNN("y ~ z + deep(item)", data, networks={"deep": network}).fit(epochs=2, batch_size=20)


def test_workers_load_the_batches_and_the_fit_is_that_of_the_array(tmp_path):
    model = fitted(DataLoader(Logged(tmp_path), batch_size=7, shuffle=True, num_workers=2))
    assert len({path.name for path in tmp_path.iterdir()} - {str(os.getpid())}) >= 2
    np.testing.assert_allclose(model.predict(), fitted(INPUTS).predict(), rtol=1e-12)


def test_the_loaders_collate_function_pads_each_batch():
    class Summing(torch.nn.Linear):
        def forward(self, items):
            return super().forward(items.sum(1, keepdim=True))

    ragged = [torch.cat([row, torch.zeros(j % 3)]) for j, row in enumerate(INPUTS)]
    loader = DataLoader(ragged, collate_fn=lambda items: pad_sequence(items, batch_first=True))
    model, expected = (fitted(column, lambda: Summing(1, 1)) for column in (loader, INPUTS))
    np.testing.assert_allclose(model.predict(), expected.predict(), rtol=1e-12)


def test_a_stream_is_refused():
    class Stream(IterableDataset):
        def __iter__(self):
            return iter(INPUTS)

    with pytest.raises(pt.DataError, match=r"'item' needs a map-style dataset"):
        fitted(DataLoader(Stream()))
