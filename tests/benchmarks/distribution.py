"""The distribution against zuko's BernsteinTransform, with its own coefficients in every row."""

import argparse

import torch
from torch.distributions import Normal
from zuko.transforms import BernsteinTransform

import pyro_trafo as pt
from tests.benchmarks.timing import best_time, report

ORDER, BOUND, TARGET = 10, 5.0, 3


def compare(rows, dtype, repeats):
    basis = pt.BernsteinBasis(ORDER, (-BOUND, BOUND))
    normal = Normal(torch.zeros((), dtype=dtype), torch.ones((), dtype=dtype))
    y, p = 2 * torch.randn(rows, dtype=dtype), torch.rand(rows, dtype=dtype).clamp(1e-6, 1 - 1e-6)
    our_raw = torch.randn(rows, basis.size, dtype=dtype, requires_grad=True)
    # zuko repeats the increment at each end, so two values fewer give it the same order.
    their_raw = torch.randn(rows, basis.size - 2, dtype=dtype, requires_grad=True)

    def ours():
        return pt.TransformationDistribution(basis, basis.constrain(our_raw), latent="normal")

    def theirs():
        return BernsteinTransform(their_raw, bound=BOUND)

    def our_step():
        torch.autograd.grad(ours().log_prob(y).sum(), our_raw)

    def their_step():
        z, log_slope = theirs().call_and_ladj(y)
        torch.autograd.grad((normal.log_prob(z) + log_slope).sum(), their_raw)

    def race(task, our_call, their_call):
        our_time, their_time = best_time(our_call, repeats), best_time(their_call, repeats)
        name = f"{task}, {str(dtype).removeprefix('torch.')}"
        report(name, their_time / our_time, TARGET, ours=our_time, theirs=their_time, rival="zuko")

    assert theirs().order == ORDER
    race("constrain + log_prob + backward", our_step, their_step)
    with torch.no_grad():
        law, transform = ours(), theirs()
        race("icdf", lambda: law.icdf(p), lambda: transform.inv(normal.icdf(p)))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=100_000)
    parser.add_argument("--repeats", type=int, default=7)
    options = parser.parse_args()
    torch.manual_seed(0)
    print(f"{options.rows:,} rows, order {ORDER}, {torch.get_num_threads()} threads, default validation")
    for dtype in torch.float32, torch.float64:
        compare(options.rows, dtype, options.repeats)


if __name__ == "__main__":
    main()
