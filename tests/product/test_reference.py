"""Every public name is in the API reference and says what it returns, and the docstrings' examples run."""

import doctest
import importlib
import inspect
import re
from pathlib import Path

import pytest

import pyro_trafo as pt

ROOT = Path(__file__).parents[2]
REFERENCE = (ROOT / "docs" / "api.md").read_text("utf-8")
ENTRY = re.compile(r"^\.\. auto\w+:: ([\w.]+).*\n((?:   :.*\n)*)", re.MULTILINE)
NAMED_MODELS = [name for name in pt.__all__ if name.endswith("NN")]
MODULES_WITH_EXAMPLES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts)
    for path in sorted((ROOT / "pyro_trafo").rglob("*.py"))
    if ">>>" in path.read_text("utf-8")
]


def listed(option, options):
    found = re.search(rf":{option}:(.*)", options)
    return re.findall(r"\w+", found[1]) if found else []


def documented():
    """Each class and function of the reference, and those of its methods and properties that this package defines."""
    for path, options in ENTRY.findall(REFERENCE):
        module, _, name = path.rpartition(".")
        owner = getattr(importlib.import_module(module or "pyro_trafo"), name)
        yield name, owner
        if ":members:" not in options:
            continue
        for member in listed("members", options) or dir(owner):
            value = inspect.getattr_static(owner, member, None)
            function = getattr(value, "fget", None) or getattr(value, "__func__", value)
            is_ours = inspect.isfunction(function) and function.__module__.startswith("pyro_trafo")
            if is_ours and not member.startswith("_") and member not in listed("exclude-members", options):
                yield f"{name}.{member}", value if isinstance(value, property) else function


PUBLIC = dict(documented())


def test_the_reference_lists_every_public_name():
    assert set(dir(pt)) - set(PUBLIC) == {"__version__"}
    assert {"TransformationModel.plot", "Ensemble.weights", "TransformationRegressor.load"} <= set(PUBLIC)


@pytest.mark.parametrize("name", PUBLIC)
def test_says_what_it_returns(name):
    value = PUBLIC[name]
    assert value.__doc__
    if inspect.isclass(value):
        return
    returned = inspect.signature(value.fget if isinstance(value, property) else value).return_annotation
    assert returned is not inspect.Signature.empty
    assert not re.search(r"\bAny\b", str(returned))
    if returned is not None and not isinstance(value, property):
        assert re.search(r"\breturns?\b", value.__doc__, re.IGNORECASE)


@pytest.mark.parametrize("name", NAMED_MODELS)
def test_a_named_model_gives_its_formula_and_an_example(name):
    assert re.search(r"P\(Y .* = .*shift\(x\)", PUBLIC[name].__doc__)
    assert ">>>" in PUBLIC[name].__doc__


@pytest.mark.parametrize("module", MODULES_WITH_EXAMPLES)
def test_examples_give_what_they_show(module):
    result = doctest.testmod(importlib.import_module(module), optionflags=doctest.NORMALIZE_WHITESPACE)
    assert result.attempted and not result.failed
