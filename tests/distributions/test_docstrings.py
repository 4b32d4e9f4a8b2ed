"""The examples in the docstrings run as they are written."""

import doctest
import importlib
import pkgutil

from pyro_trafo import distributions


def test_examples():
    modules = pkgutil.walk_packages(distributions.__path__, f"{distributions.__name__}.")
    results = [doctest.testmod(importlib.import_module(module.name)) for module in modules]
    assert sum(result.attempted for result in results) > 10
    assert not any(result.failed for result in results)
