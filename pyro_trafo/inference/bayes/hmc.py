"""Hamiltonian Monte Carlo with many chains in lockstep.

A gradient for dozens of chains costs little more than one for a single chain, but only if all take the same
number of leapfrog steps. So the length of the trajectories is learned in the warm-up, and shared: by the ChEES
criterion of Hoffman, Radul and Sountsov (2021), "An adaptive-MCMC scheme for setting trajectory lengths in
Hamiltonian Monte Carlo". The step size follows Hoffman and Gelman's (2014) dual averaging.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from pyro.ops.dual_averaging import DualAveraging
from torch import Tensor

#: The harmonic mean of the chains' acceptance probabilities to aim for. That mean follows the worst chain.
_TARGET_ACCEPTANCE = 0.87
#: An energy error above this is a divergence, as in Stan.
_DIVERGENCE = 1000.0
_MOST_STEPS = 256
#: The shares of the warm-up between which draws are collected for the mass matrix.
_WINDOWS = ((0.15, 0.4), (0.4, 0.7))
#: Above so many dimensions the mass matrix is diagonal: the draws could not estimate a full one.
_MOST_DENSE = 200
#: On a standard normal target, a trajectory of a quarter period ends independently of its start.
_FIRST_LENGTH = math.pi / 2

LogDensity = Callable[[Tensor], Tensor]


class _State(NamedTuple):
    """One point `(chains, size)` for each chain, with its log density and gradient."""

    position: Tensor
    log_density: Tensor
    gradient: Tensor


class _Transition(NamedTuple):
    start: Tensor
    proposal: Tensor
    #: The velocity at the proposal, and the time taken to get there.
    velocity: Tensor
    time: float
    acceptance: Tensor
    statistics: dict[str, Tensor]


def sample_chains(
    log_density: LogDensity, size: int, chains: int, draws: int, warmup: int, tick: Callable[[], Any]
) -> tuple[Tensor, dict[str, Tensor]]:
    """Draws `(chains, draws, size)` from a nearly standard normal density, and ArviZ's statistics of each."""
    sampler = _Sampler(log_density, size, chains)
    sampler.warm_up(warmup, tick)
    positions, statistics = [], []
    for _ in range(draws):
        statistics.append(sampler.move().statistics)
        positions.append(sampler.state.position)
        tick()
    return torch.stack(positions, 1), {
        name: torch.stack([one[name] for one in statistics], 1) for name in statistics[0]
    }


class _Sampler:
    def __init__(self, log_density: LogDensity, size: int, chains: int) -> None:
        self.log_density, self.moves = log_density, 0
        self.step_size, self.length = 0.5 / size**0.25, _FIRST_LENGTH
        #: A root of the inverse mass matrix, or its diagonal. Momenta are standard normal in its coordinates.
        self.root = torch.ones(size, dtype=torch.float64)
        self.state = self._dispersed_start(torch.randn(chains, size, dtype=torch.float64))

    def _dispersed_start(self, position: Tensor) -> _State:
        """Chains that start where the density has next to no mass are drawn towards the mode."""
        least = float(self.log_density(torch.zeros_like(position[0]))) - 10 - 2 * position.shape[1]
        for _ in range(30):
            state = self._at(position)
            if not (is_far := ~(state.log_density > least)).any():
                break
            position = torch.where(is_far[:, None], position / 2, position)
        return state

    def _at(self, position: Tensor) -> _State:
        position = position.detach().requires_grad_()
        value = self.log_density(position)
        (gradient,) = torch.autograd.grad(value.sum(), position)
        return _State(position.detach(), value.detach(), gradient.nan_to_num(0.0, 0.0, 0.0))

    def move(self) -> _Transition:
        """One trajectory for every chain, and the Metropolis decision on its end."""
        self.moves += 1
        # With a fixed length, a coordinate with that period would never move. Multiples of the golden ratio vary it
        # evenly.
        time = self.length * (0.25 + 1.5 * (self.moves * 0.6180339887 % 1))
        steps = min(max(1, round(time / self.step_size)), _MOST_STEPS)
        start, momentum = self.state, torch.randn_like(self.state.position)
        # Each chain jitters the step size, so that one in a narrow region also gets some steps that are short enough.
        step_size = self.step_size * (0.6 + 0.8 * torch.rand_like(momentum[:, :1]))
        end, end_momentum = self._leapfrog(start, momentum, step_size, steps)
        energy = momentum.square().sum(1) / 2 - start.log_density
        end_energy = (end_momentum.square().sum(1) / 2 - end.log_density).nan_to_num(math.inf, math.inf, math.inf)
        acceptance = (energy - end_energy).clamp(max=0).exp()
        accepted = torch.rand_like(acceptance) < acceptance
        self.state = _State(
            *(
                torch.where(accepted.reshape(-1, *(1,) * (new.dim() - 1)), new, old)
                for new, old in zip(end, start, strict=True)
            )
        )
        statistics = {
            "diverging": end_energy - energy > _DIVERGENCE,
            "energy": torch.where(accepted, end_energy, energy),
            "acceptance_rate": acceptance,
            "n_steps": torch.full(acceptance.shape, steps),
            "step_size": step_size[:, 0],
        }
        velocity = self._times(end_momentum, self.root.t())
        return _Transition(start.position, end.position, velocity, steps * self.step_size, acceptance, statistics)

    def _leapfrog(self, state: _State, momentum: Tensor, step_size: Tensor, steps: int) -> tuple[_State, Tensor]:
        for step in range(steps):
            momentum = momentum + (step_size if step else step_size / 2) * self._times(state.gradient, self.root)
            state = self._at(state.position + step_size * self._times(momentum, self.root.t()))
        return state, momentum + step_size / 2 * self._times(state.gradient, self.root)

    @staticmethod
    def _times(rows: Tensor, matrix: Tensor) -> Tensor:
        return rows * matrix if matrix.dim() == 1 else rows @ matrix

    def warm_up(self, iterations: int, tick: Callable[[], Any]) -> None:
        windows = [range(int(start * iterations), int(stop * iterations)) for start, stop in _WINDOWS]
        step_sizes, lengths, collected = _step_size_search(self.step_size), _LengthSearch(self.length), []
        for iteration in range(iterations):
            transition = self.move()
            # One stray chain must not bring all others to a halt, so the harmonic mean has a floor under it.
            step_sizes.step(_TARGET_ACCEPTANCE - float(1 / transition.acceptance.clamp(min=0.05).reciprocal().mean()))
            self.step_size, self.length = math.exp(step_sizes.get_state()[0]), lengths.after(transition, self.step_size)
            if any(iteration in window for window in windows):
                collected.append(self.state.position)
            if collected and any(iteration + 1 == window.stop for window in windows):
                self.root, collected = _covariance_root(torch.cat(collected)), []
                step_sizes = _step_size_search(math.exp(step_sizes.get_state()[1]))
            tick()
        if iterations:
            self.step_size, self.length = math.exp(step_sizes.get_state()[1]), lengths.settled


def _step_size_search(step_size: float) -> DualAveraging:
    # The mean over many chains has little noise, so the search need not shrink far towards its centre.
    return DualAveraging(prox_center=math.log(step_size), gamma=0.15)


class _LengthSearch:
    """Adam on the log of the trajectories' length, towards the largest change in the squared distance from the mean."""

    _RATE, _MEMORY = 0.05, 0.9

    def __init__(self, length: float) -> None:
        self.log_length = self.mean_log_length = math.log(length)
        self.mean_square, self.count = 0.0, 0

    @property
    def settled(self) -> float:
        return math.exp(self.mean_log_length)

    def after(self, transition: _Transition, step_size: float) -> float:
        """The length for the next iteration. With too few chains to estimate a mean, it stays as it began."""
        start, proposal, velocity, time, acceptance, _ = transition
        if (counts := acceptance > 1e-6).sum() >= 4:
            start, proposal, velocity, weights = start[counts], proposal[counts], velocity[counts], acceptance[counts]
            start, proposal = start - start.mean(0), proposal - weights @ proposal / weights.sum()
            slopes = time * (proposal.square().sum(1) - start.square().sum(1)) * (proposal * velocity).sum(1)
            slope, self.count = float(weights @ slopes / weights.sum()), self.count + 1
            self.mean_square += (slope**2 - self.mean_square) * max(1 - self._MEMORY, 1 / self.count)
            self.log_length += self._RATE * slope / math.sqrt(self.mean_square + 1e-300)
            self.log_length = min(self.log_length, math.log(max(_FIRST_LENGTH, _MOST_STEPS / 2 * step_size)))
            self.mean_log_length += (self.log_length - self.mean_log_length) * (1 - self._MEMORY)
        return math.exp(self.log_length)


def _covariance_root(draws: Tensor) -> Tensor:
    """A root of the draws' covariance. The fewer they are, the more it is shrunk to its diagonal, and that to one."""
    count, size = draws.shape
    centred = draws - draws.mean(0)
    variances = (centred.square().sum(0) + 10) / (count + 10)
    if size > _MOST_DENSE:
        return variances.sqrt()
    trust = count / (count + 20 * size)
    return torch.linalg.cholesky(trust * centred.T @ centred / count + (1 - trust) * torch.diag(variances))
