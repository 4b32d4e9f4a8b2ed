"""What the benchmarks share: a timer, and one line of output for each comparison."""

import time


def best_time(fn, repeats=5, *, warm_up=True):
    """The shortest of `repeats` calls, in seconds. The others only measure what else the machine did."""
    if warm_up:
        fn()
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        fn()
        times.append(time.perf_counter() - start)
    return min(times)


def report(name, ratio, target, *, ours, theirs, rival="reference", at_most=False):
    """Print both times in seconds and their ratio, and return whether the target is met.

    The target is the least ratio allowed, or with `at_most` the greatest.
    """
    met = ratio <= target if at_most else ratio >= target
    print(
        f"{name:<44} pyro-trafo {_duration(ours)}  {rival} {_duration(theirs)}  ratio {ratio:6.2f}  "
        f"target {'<=' if at_most else '>='} {target:g}  {'met' if met else 'MISSED'}",
        flush=True,
    )
    return met


def _duration(seconds):
    return f"{seconds:7.2f} s " if seconds >= 1 else f"{1000 * seconds:7.1f} ms"
