"""Small Pyro models, where the cost is in the number of operations: against a Weibull model, and traced."""

import argparse
import functools
import time
import warnings

import pyro
import pyro.distributions as dist
import torch
from pyro.infer import SVI, JitTrace_ELBO, Trace_ELBO
from pyro.infer.autoguide import AutoNormal
from pyro.infer.mcmc.util import initialize_model
from pyro.ops.integrator import potential_grad

import pyro_trafo as pt
from tests.benchmarks.timing import report

ROWS, CALLS = 60, 10
torch.manual_seed(0)
X, TIME, RIGHT = torch.randn(ROWS, 3), 0.1 + 4.8 * torch.rand(ROWS), torch.rand(ROWS) < 0.3
ENTRY, UPPER, LEVEL = TIME * torch.rand(ROWS), torch.where(RIGHT, torch.inf, TIME + torch.rand(ROWS)), TIME.floor()
BERNSTEIN = pt.BernsteinBasis(10, (0.1, 5.0), log_first=True)
#: A basis, what is known about the observations, and their values.
CASES = {
    "right-censored": (BERNSTEIN, lambda d: d.censored(right=RIGHT), TIME),
    "late entry": (BERNSTEIN, lambda d: d.truncated(lower=ENTRY).censored(right=RIGHT), TIME),
    "intervals": (BERNSTEIN, lambda d: d.censored(upper=UPPER), TIME),
    "spline": (pt.SplineBasis(10, (0.1, 5.0), log_first=True), lambda d: d.censored(right=RIGHT), TIME),
    "ordinal": (pt.OrdinalBasis(5), lambda d: d, LEVEL),
    "counts": (pt.CountBasis(4, (0, 5)), lambda d: d, LEVEL),
}


def normal(name, size):
    return pyro.sample(name, dist.Normal(0.0, 1.0).expand([size]).to_event(1))


def ours(basis, recorded, y):
    theta, shift = basis.constrain(normal("raw", basis.size)), X @ normal("beta", 3)
    with pyro.plate("rows", ROWS):
        pyro.sample("y", recorded(pt.TransformationDistribution(basis, theta, shift, latent="min_extreme")), obs=y)


def weibull():
    raw = normal("raw", 2)
    scale, shape = (raw[0] + X @ normal("beta", 3)).exp(), raw[1].exp()
    with pyro.plate("rows", ROWS):
        pyro.factor("y", torch.where(RIGHT, -((TIME / scale) ** shape), dist.Weibull(scale, shape).log_prob(TIME)))


def svi_step(model, elbo):
    with pyro.get_param_store().scope() as store:
        svi = SVI(model, AutoNormal(model), pyro.optim.Adam({"lr": 0.001}), elbo)

    def step():
        with pyro.get_param_store().scope(store) as state:
            for _ in range(CALLS):
                svi.step()
        store.update(state)

    return step


def nuts_gradient(model, traced):
    """What NUTS does for each leapfrog step. As in `MCMC`, validation is off."""
    start, potential, *_ = initialize_model(model, jit_compile=traced, skip_jit_warnings=True)
    start = {name: 0.1 * value for name, value in start.items()}

    def step():
        with pyro.validation_enabled(False):
            for _ in range(CALLS):
                potential_grad(potential, start)

    return step


def race(name, first, second, target, rival, repeats):
    """The two take turns, so that both see the same machine. The first round warms them up."""
    times = torch.zeros(repeats + 1, 2, dtype=torch.float64)
    for row in times:
        for column, step in enumerate((first, second)):
            start = time.process_time()
            step()
            row[column] = (time.process_time() - start) / CALLS
    own, other = times[1:].amin(0).tolist()
    report(name, own / other, target, ours=own, theirs=other, rival=rival, at_most=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=15)
    parser.add_argument("--cases", nargs="*", choices=CASES, default=list(CASES))
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    print(f"{ROWS} rows, process time for one step")
    models = {name: functools.partial(ours, *case) for name, case in CASES.items()}
    for validation in True, False:
        with pyro.validation_enabled(validation):
            steps = (svi_step(model, Trace_ELBO()) for model in (models["right-censored"], weibull))
            race(f"SVI step, validation {'on' if validation else 'off'}", *steps, 1.3, "Weibull", options.repeats)
    for name in options.cases:
        steps = (nuts_gradient(models[name], traced) for traced in (True, False))
        race(f"traced NUTS gradient, {name}", *steps, 1, "eager", options.repeats)
        steps = (svi_step(models[name], elbo) for elbo in (JitTrace_ELBO(ignore_jit_warnings=True), Trace_ELBO()))
        race(f"traced SVI step, {name}", *steps, 1, "eager", options.repeats)


if __name__ == "__main__":
    main()
