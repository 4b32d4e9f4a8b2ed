"""Training the members of an ensemble, one by one or all in one batched step."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from ..arguments import check_choice, check_count, check_flag
from ..errors import OptionError
from ..formula.splitting import held_out_rows, split_rows, validation_share
from ..inference.estimate import Estimate
from ..inference.options import FitOptions
from ..inference.problem import Problem, Result
from ..inference.svi.batched_route import fit_batched
from ..inference.svi.sharding import Shard
from ..memory import require_memory
from ..results.fit import EnsembleFit, PointFit
from ..results.fit_warnings import warn_about
from ..seeds import Stream, child_seed
from ..terms.perceptron import Perceptron
from .jobs import Job, run_jobs, same_arithmetic, split_options
from .training import Setup, training_and_validation_rows, untrained_estimate, with_chosen_la

_DEFAULT_MEMBERS = 5
#: A low estimate for a small network with its history and covariance: 80 kB.
_LEAST_NUMBERS_PER_MEMBER = 10_000
#: A mixture is wider than its members by their disagreement, so each keeps only this share of its own widening.
_CALIBRATION_IN_A_MIXTURE = 0.7


@dataclass
class EnsembleOptions:
    n_members: int | None
    pool: str
    seeds: Sequence[int] | None
    rotate_validation: bool
    batched: bool
    n_jobs: int

    def __post_init__(self) -> None:
        check_choice("pool", self.pool, ("trafo", "density"))
        check_flag("rotate_validation", self.rotate_validation)
        if check_flag("batched", self.batched) and self.n_jobs != 1:
            raise OptionError("A batched ensemble is trained in one process. Leave out n_jobs, or pass batched=False.")

    def member_seeds(self, model_seed: int) -> list[int]:
        if self.seeds is None:
            count = _DEFAULT_MEMBERS if self.n_members is None else check_count("n_members", self.n_members)
            require_memory(f"n_members={count:,}", _LEAST_NUMBERS_PER_MEMBER * count, "Lower n_members.")
            return [child_seed(model_seed, Stream.MEMBERS, number) for number in range(count)]
        seeds = [check_count("each of seeds", one, 0) for one in self.seeds] if isinstance(self.seeds, Iterable) else []
        if not seeds or self.n_members not in (None, len(seeds)):
            raise OptionError(f"seeds must be a list with one whole number for each member, not {self.seeds!r}.")
        return seeds


def ensemble_fit(fit: PointFit, setup: Setup, ensemble: EnsembleOptions, fit_options: Mapping[str, Any]) -> EnsembleFit:
    """Train copies of the model, each from its own initial weights."""
    options, (share, data) = split_options(fit_options, ("validation_split", "validation_data"), tuple(vars(ensemble)))
    if fit.spec.layout.sparse is not None and fit.spec.layout.sparse.awaits_la:
        training = training_and_validation_rows(fit, setup, share, data, Shard(), False)[0]
        fit = replace(fit, spec=with_chosen_la(fit.spec, training, fit.seed))
    spec, seeds = fit.spec, ensemble.member_seeds(fit.seed)
    untrained = [untrained_estimate(spec, setup.networks, seed, reset=True) for seed in seeds]
    held_out = _rotated(fit, setup, share, data, len(seeds)) if ensemble.rotate_validation else None
    results: Sequence[Result | str]
    if ensemble.batched:
        is_mixture = ensemble.pool == "density" and len(seeds) > 1
        results = _batched(fit, setup, untrained, held_out, (share, data), options, is_mixture)
    else:
        if held_out is None:
            rows = [training_and_validation_rows(fit, setup, share, data, Shard(), False)] * len(seeds)
        else:
            rows = [split_rows(fit.training_observations("rotate_validation"), own) for own in held_out]
        jobs = [Job(spec.layout, one, *own, seed) for one, own, seed in zip(untrained, rows, seeds, strict=True)]
        results = run_jobs(jobs, options, setup.device, ensemble.n_jobs, "member")
    members, failures = [], {}
    for number, result in enumerate(results):
        if isinstance(result, str):
            failures[number] = result
        else:
            warn_about(spec, result, f"Member {number}: ")
            members.append(fit.with_estimate(result.estimate))
    return EnsembleFit(
        spec=spec,
        seed=fit.seed,
        table=fit.table,
        frame=fit.frame,
        members=tuple(members),
        weights=np.full(len(members), 1 / len(members)),
        pool=ensemble.pool,
        failures=failures,
    )


def _rotated(fit: PointFit, setup: Setup, share: float | None, data: Any, count: int) -> np.ndarray:
    """The rows `(members, n)` that each member holds out. The first member's are those of a single fit."""
    fit.training_observations("rotate_validation")
    assert fit.table is not None
    if not (share := validation_share(fit.spec, share, data)):
        raise OptionError("rotate_validation needs a validation_split above zero, and no validation_data.")
    return np.array([held_out_rows(fit.table, setup.kept, share, fit.seed, j / count) for j in range(count)])


def _batched(
    fit: PointFit,
    setup: Setup,
    untrained: list[Estimate],
    held_out: np.ndarray | None,
    split: tuple[float | None, Any],
    options: FitOptions,
    is_mixture: bool,
) -> list[Result]:
    terms = [block.term for block in fit.spec.blocks if block.form == "network"]
    if not terms or not all(isinstance(term, Perceptron) for term in terms):
        raise OptionError("batched=True needs a model whose networks are all nn() terms. Pass batched=False.")
    if fit.spec.layout.has_sparse_thresholds:
        raise OptionError('batched=True cannot train basis="step" or very many ordinal levels. Pass batched=False.')
    rows: Any = fit.training_observations("batched=True")
    validations: list[Any]
    if held_out is None:
        rows, validation = training_and_validation_rows(fit, setup, *split, Shard(), False)
        if validation is None:
            raise OptionError("batched=True needs validation rows. Pass a validation_split above zero.")
        held_out, validations = np.zeros((len(untrained), len(rows)), dtype=bool), [validation] * len(untrained)
    else:
        validations = [split_rows(rows, own)[1] for own in held_out]
    seed = child_seed(fit.seed, Stream.TRAINING)
    problem = Problem(fit.spec.layout, untrained[0], rows, None, options)
    calibration = _CALIBRATION_IN_A_MIXTURE if is_mixture else 1.0
    with same_arithmetic(torch.get_default_dtype()):
        return fit_batched(
            problem, untrained, torch.from_numpy(~held_out), validations, calibration, seed, setup.device
        )
