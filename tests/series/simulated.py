import numpy as np
from scipy.signal import lfilter


def autoregressive(n, phi, seed=0):
    return lfilter([1.0], [1.0, *(-one for one in phi)], np.random.default_rng(seed).normal(size=n))
