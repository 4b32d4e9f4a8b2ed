"""Fitting several estimates through joblib, with results that do not depend on the number of workers."""

import contextlib
import dataclasses
import pickle
import warnings
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import joblib
import numpy as np
import torch

from ..arguments import is_whole
from ..design.layout import Layout
from ..design.partitioned import TrainingRows
from ..design.tabulated import Observations
from ..errors import OptionError, TrafoWarning, TrainingError, warn
from ..inference.estimate import Estimate
from ..inference.fitting import Fitting, Result
from ..inference.options import FitOptions
from ..isolation import isolated
from ..messages import closest
from ..progress import progress_bar


class Job(NamedTuple):
    layout: Layout
    estimate: Estimate
    observations: TrainingRows
    validation: TrainingRows | None
    seed: int


class _SentAsArray:
    """A tensor that is pickled as an array, and arrives as a tensor with memory of its own."""

    def __init__(self, tensor: torch.Tensor) -> None:
        self.array, self.strides = tensor.numpy(), tensor.stride()

    def __reduce__(self) -> tuple[Any, ...]:
        return _with_strides, (self.array, self.strides)


def _with_strides(array: np.ndarray, strides: tuple[int, ...]) -> torch.Tensor:
    """Other strides, even along a dimension of one, would change the last digits of matrix products."""
    return torch.tensor(array).as_strided(array.shape, strides)


@dataclasses.dataclass
class _Parcel:
    """A job on its way to a worker. Its rows travel as arrays, if they have to travel.

    joblib writes a large array to shared memory once for all jobs, but would copy a tensor through a pipe for each.
    """

    job: Job
    #: By the identity of the tensor, since joblib knows an array again only by its identity.
    arrays: dict[int, _SentAsArray]

    def __reduce__(self) -> tuple[Any, ...]:
        observations, validation = (
            rows.mapped(self._for_sending) if isinstance(rows, Observations) else rows
            for rows in (self.job.observations, self.job.validation)
        )
        return _Parcel, (self.job._replace(observations=observations, validation=validation), {})  # type: ignore[arg-type]

    def _for_sending(self, leaf: Any) -> Any:
        # A user's tensors, which networks take as they are, may be of a kind that numpy lacks.
        is_plain = type(leaf) is torch.Tensor and leaf.layout == torch.strided and leaf.is_cpu
        if not is_plain or leaf.requires_grad or leaf.dtype not in (torch.float64, torch.float32, torch.int64):
            return leaf
        sent = self.arrays.setdefault(id(leaf), _SentAsArray(leaf))
        # An array with gaps would arrive without them, and so with other strides.
        return sent if sent.array.flags.forc else leaf


def split_options(
    given: Mapping[str, Any], own: tuple[str, ...], also: tuple[str, ...]
) -> tuple[FitOptions, list[Any]]:
    """The options of `Fitting`, and the values of those named in `own`. `also` are the caller's other options."""
    known = [field.name for field in dataclasses.fields(FitOptions)]
    for name in given:
        if name not in (*known, *own):
            raise OptionError(f"There is no option {name!r} here. {closest(name, [*known, *own, *also, 'n_jobs'])}")
    return FitOptions(**{name: given[name] for name in known if name in given}), [given.get(name) for name in own]


def run_jobs(jobs: list[Job], options: FitOptions, device: torch.device, n_jobs: int, noun: str) -> list[Result | str]:
    """Each job's result, or why it failed. Failures are reported by number; if all fail, that is an error."""
    if not is_whole(n_jobs) or n_jobs == 0:
        raise OptionError(f"n_jobs must be a number of workers, or -1 for all cores, not {n_jobs!r}.")
    n_jobs, quiet = int(n_jobs), dataclasses.replace(options, progress=False)
    arrays: dict[int, _SentAsArray] = {}
    tasks = [joblib.delayed(_run)(_Parcel(job, arrays), quiet, device, torch.get_default_dtype()) for job in jobs]
    streams = getattr(joblib.parallel.get_active_backend()[0], "supports_return_generator", False)
    results = []
    messages: dict[tuple[str, type], None] = {}
    with progress_bar(len(jobs), f"{noun}s", options.progress) as bar:
        for result, caught in joblib.Parallel(n_jobs, return_as="generator" if streams else "list")(tasks):
            results.append(result)
            messages |= dict.fromkeys(caught)
            bar.update()
    for message, category in messages:
        warn(message, category)
    failures = {number: result for number, result in enumerate(results) if isinstance(result, BaseException)}
    if len(failures) == len(results):
        if isinstance(failures[0], OptionError):
            raise failures[0]
        raise TrainingError(f"Every {noun} failed. {noun.capitalize()} 0: {failures[0]!r}") from failures[0]
    for number, error in failures.items():
        warn(f"{noun.capitalize()} {number} failed, and the others are kept: {error!r}", TrafoWarning)
    return [repr(result) if number in failures else result for number, result in enumerate(results)]


def _run(
    parcel: _Parcel, options: FitOptions, device: torch.device, dtype: torch.dtype
) -> tuple[Result | BaseException, list[tuple[str, type]]]:
    job = parcel.job
    with isolated(), same_arithmetic(dtype), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", TrafoWarning)
        try:
            result: Any = Fitting(*job[:4], options).run(job.seed, device, may_shard=False)
            if result.interruption is not None:
                raise result.interruption
        except Exception as error:
            result = error if _survives_pickling(error) else TrainingError(repr(error))
    return result, [(str(one.message), one.category) for one in caught]


@contextlib.contextmanager
def same_arithmetic(dtype: torch.dtype) -> Iterator[None]:
    """The caller's default dtype, and one thread: more would change the order of sums, and so the last digits."""
    threads, own_dtype = torch.get_num_threads(), torch.get_default_dtype()
    torch.set_num_threads(1)
    torch.set_default_dtype(dtype)
    try:
        yield
    finally:
        torch.set_num_threads(threads)
        torch.set_default_dtype(own_dtype)


def _survives_pickling(error: Exception) -> bool:
    try:
        return isinstance(pickle.loads(pickle.dumps(error)), Exception)
    except Exception:
        return False
