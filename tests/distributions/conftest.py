import pyro
import pytest
import torch


@pytest.fixture(autouse=True)
def seeded_and_validated():
    pyro.set_rng_seed(0)
    with pyro.get_param_store().scope(), pyro.validation_enabled(True):
        yield


@pytest.fixture
def float64():
    before = torch.get_default_dtype()
    torch.set_default_dtype(torch.float64)
    yield
    torch.set_default_dtype(before)
