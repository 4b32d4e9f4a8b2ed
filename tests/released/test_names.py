import importlib

import pytest
import torch

import pyro_trafo as pt

DISTRIBUTIONS = (
    "Basis BernsteinBasis CountBasis LinearBasis LogLinearBasis OrdinalBasis TransformationDistribution "
    "TransformationNet"
)
ERRORS = (
    "TrafoError DataError FormulaError OptionError NotFittedError TrainingError FileFormatError TrafoWarning "
    "DataWarning ConvergenceWarning"
)
MODELS = (
    "TransformationModel BoxCoxNN ColrNN CotramNN CoxphNN LehmannNN LmNN PolrNN SurvregNN Ensemble Posterior dctm "
    "ontram load"
)


@pytest.mark.parametrize(
    ("path", "names"), [(".distributions", DISTRIBUTIONS), (".errors", ERRORS), (".terms", "Term"), ("", MODELS)]
)
def test_released_import_paths_work(path, names):
    module = importlib.import_module(f"pyro_trafo{path}")
    for name in names.split():
        assert getattr(module, name) is getattr(pt, name) and name in pt.__all__


def test_an_unknown_column_is_still_an_error_of_both_kinds():
    from pyro_trafo.errors import UnknownColumnError

    assert issubclass(UnknownColumnError, pt.DataError) and issubclass(UnknownColumnError, pt.FormulaError)


@pytest.mark.parametrize(
    ("parts", "shapes"),
    [
        ({}, {"baseline": (4,)}),
        ({"shifting": 1}, {"baseline": (4,), "shifting.weight": (1, 2), "shifting.bias": (1,)}),
        (
            {"interacting": 4, "scaling": 1},
            {"interacting.weight": (4, 2), "interacting.bias": (4,), "scaling.weight": (1, 2), "scaling.bias": (1,)},
        ),
    ],
)
def test_a_released_state_dict_loads(parts, shapes):
    modules = {part: torch.nn.Linear(2, outputs) for part, outputs in parts.items()}
    net = pt.TransformationNet(pt.BernsteinBasis(3, (0, 1)), **modules)
    net.load_state_dict({key: torch.ones(shape) for key, shape in shapes.items()})
    assert list(net.state_dict()) == list(shapes)
