"""Fitting a batched ensemble: one start from Newton's method, the training, and an estimate for each member."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from ...design.tabulated import Observations
from ...errors import OptionError
from ...isolation import isolated
from ..estimate import Estimate
from ..options import FitOptions
from ..problem import Problem, Result, Shortfall
from .batched import BatchedTraining
from .members import Member
from .route import SviRoute
from .sharding import Shard


def fit_batched(
    problem: Problem,
    untrained: Sequence[Estimate],
    is_trained_on: Tensor,
    validations: Sequence[Observations],
    calibration: float,
    seed: int,
    device: torch.device,
) -> list[Result]:
    """Each member's result.

    Args:
        problem: It has every row that any member trains on, and `is_trained_on` `(members, n)` says which do.
        calibration: How much of the correction of its spread each member keeps, from zero to one.
    """
    _check_options(problem.options)
    assert isinstance(problem.observations, Observations)
    with isolated(seed), torch.enable_grad():
        route = SviRoute(problem, device, Shard())
        likelihood, penalty, vector = route.start()
        members = [
            Member(problem.layout, {n: m.to(device) for n, m in estimate.modules.items()}, rows.for_batches(device))
            for estimate, rows in zip(untrained, validations, strict=True)
        ]
        coefficients = route.preconditioned(likelihood, penalty, vector)
        training = BatchedTraining(
            problem.layout, penalty, coefficients, members, problem.observations, is_trained_on, problem.options
        )
        training.run(torch.Generator().manual_seed(seed))
        results = []
        for estimate, member in zip(untrained, members, strict=True):
            has_broken_down = bool(member.history) and math.isnan(member.history[-1]["loss"])
            converged = bool(member.history) and not has_broken_down and route.result.diverging is None
            trained = replace(estimate, vector=member.restore(calibration), history=member.history, converged=converged)
            result = route.result_of(trained, penalty)
            results.append(replace(result, shortfall=_BREAKDOWN) if has_broken_down else result)
        return results


_BREAKDOWN = Shortfall("the loss became NaN, so the best state before that is kept", advice="Lower learning_rate.")


def _check_options(options: FitOptions) -> None:
    refused = [name for name in ("optimizer", "scheduler", "loss", "callbacks") if getattr(options, name)]
    refused += ["a dict as learning_rate"] * isinstance(options.learning_rate, Mapping)
    refused += ["method='newton'"] * (options.method == "newton")
    if refused:
        raise OptionError(f"A batched ensemble has its own optimiser. Leave out {refused[0]}, or pass batched=False.")
