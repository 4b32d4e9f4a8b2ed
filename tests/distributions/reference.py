"""The model in mpmath, straight from its definition."""

import mpmath

mp = mpmath.mp.clone()
mp.dps = 60

#: The density, P(Z <= z) and P(Z > z) of each latent distribution.
LAWS = {
    "normal": (mp.npdf, mp.ncdf, lambda z: mp.ncdf(-z)),
    "logistic": (
        lambda z: mp.exp(z) / (1 + mp.exp(z)) ** 2,
        lambda z: 1 / (1 + mp.exp(-z)),
        lambda z: 1 / (1 + mp.exp(z)),
    ),
    "min_extreme": (lambda z: mp.exp(z - mp.exp(z)), lambda z: -mp.expm1(-mp.exp(z)), lambda z: mp.exp(-mp.exp(z))),
    "max_extreme": (lambda z: mp.exp(-z - mp.exp(-z)), lambda z: mp.exp(-mp.exp(-z)), lambda z: -mp.expm1(-mp.exp(-z))),
}


def log_pdf(latent, z):
    return mp.log(LAWS[latent][0](mp.mpf(z)))


def log_interval(latent, lower, upper):
    _, cdf, survival = LAWS[latent]
    lower, upper = mp.mpf(lower), mp.mpf(upper)
    below = 0 if lower == -mp.inf else cdf(lower)
    above = 0 if upper == mp.inf else survival(upper)
    if below + above < 0.5:
        return mp.log1p(-below - above)
    return mp.log(cdf(upper) - below if below < above else survival(lower) - above)


def log_cdf(latent, z):
    return log_interval(latent, -mp.inf, z)


def log_survival(latent, z):
    return log_interval(latent, z, mp.inf)


def bernstein(theta, support, y, warp=lambda y: y):
    theta, order = [mp.mpf(float(value)) for value in theta], len(theta) - 1
    start, end = (warp(mp.mpf(value)) for value in support)
    t = (warp(mp.mpf(y)) - start) / (end - start)
    if t < 0:
        return theta[0] + order * (theta[1] - theta[0]) * t
    if t > 1:
        return theta[-1] + order * (theta[-1] - theta[-2]) * (t - 1)
    return sum(value * mp.binomial(order, k) * t**k * (1 - t) ** (order - k) for k, value in enumerate(theta))
