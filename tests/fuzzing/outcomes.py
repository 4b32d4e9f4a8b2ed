"""What may come of any input: a working model or one of our errors, in bounded time, with no foreign code run."""

import contextlib
import signal
import sys
import traceback
import warnings

import pyro_trafo as pt

#: An input takes a fraction of a second. This is CPU time, which other work on the machine does not use up.
HANG_SECONDS = 20


class Hang(BaseException):
    """Not an `Exception`, so that no handler in the package hides it."""


class CodeRan(BaseException):
    """Likewise."""


def _hang(*_):
    raise Hang(f"still running after {HANG_SECONDS} s of CPU time")


@contextlib.contextmanager
def bounded_time():
    if not hasattr(signal, "setitimer"):
        yield
        return
    earlier = signal.signal(signal.SIGVTALRM, _hang)
    signal.setitimer(signal.ITIMER_VIRTUAL, HANG_SECONDS)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, earlier)


def works(use):
    """True if `use()` returns, and False if it raises one of our errors. Any other exception passes through."""
    with bounded_time(), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            use()
        except pt.TrafoError:
            return False
    return True


def campaign(trial, seeds):
    """For a long run by hand: try every seed, and print each failure."""
    counts = {"worked": 0, "refused": 0, "failed": 0}
    for seed in seeds:
        try:
            counts["worked" if trial(seed) else "refused"] += 1
        except (Exception, Hang, CodeRan) as error:
            counts["failed"] += 1
            place = traceback.extract_tb(error.__traceback__)
            frame = [one for one in place if "pyro_trafo" in one.filename][-1:] or place[-1:]
            print(seed, f"{frame[0].filename}:{frame[0].lineno}", repr(error)[:150], *getattr(error, "__notes__", ()))
    print(counts)
    sys.exit(bool(counts["failed"]))
