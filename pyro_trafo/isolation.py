"""Keeping our work away from the process's global state."""

import contextlib
import functools
import random
import threading
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import numpy as np
import pyro
import torch
from pyro.poutine import runtime

#: Torch's generator and Pyro's store and handler stack belong to the process, so threads take turns.
_TURN = threading.RLock()

_Function = TypeVar("_Function", bound=Callable[..., Any])


def outside_inference_mode(function: _Function) -> _Function:
    """For calls that need autograd. Torch's own decorator would take the blame for our warnings."""

    @functools.wraps(function)
    def wrapped(*args: Any, **kwargs: Any) -> Any:
        with torch.inference_mode(False):
            return function(*args, **kwargs)

    return cast(_Function, wrapped)


@contextlib.contextmanager
def isolated(seed: int = 0) -> Iterator[None]:
    """Seeded generators, an empty parameter store and no Pyro handlers; all is put back afterwards."""
    devices = range(torch.cuda.device_count()) if torch.cuda.is_initialized() else ()
    with _TURN, torch.random.fork_rng(devices), pyro.get_param_store().scope():
        numpy_state, python_state, handlers = np.random.get_state(), random.getstate(), runtime._PYRO_STACK[:]
        try:
            runtime._PYRO_STACK.clear()
            torch.default_generator.manual_seed(seed)
            if devices:
                torch.cuda.manual_seed_all(seed)
            np.random.seed(seed % 2**32)
            random.seed(seed)
            yield
        finally:
            runtime._PYRO_STACK[:] = handlers
            np.random.set_state(numpy_state)
            random.setstate(python_state)
