"""The formulas of docs/methods.md, written the slow and obvious way, as an oracle."""

import itertools

import numpy as np
from scipy import integrate, optimize, stats

Q = stats.norm.ppf(0.75)
DEFAULTS = {
    "andrews": 1.339,
    "bisquare": 4.685,
    "cauchy": 2.385,
    "fair": 1.4,
    "hampel": (2, 4, 8),
    "huber": 1.345,
    "logistic": 1.205,
    "lqq": 0.9822707,
    "median": 0.01,
    "optimal": 1.060158,
    "talworth": 2.796,
    "welsch": 2.985,
}


def lqq(size, c):
    """ρ and ψ."""
    a, b, m = 5.5 * c, 1.5 * c, 1.5
    t1, t2, t3 = np.minimum(size, c), np.clip(size - c, 0, b), np.clip(size - b - c, 0, a)
    rho = t1**2 / 2 + c * t2 + t2**2 / 2 - m * t2**3 / (6 * b)
    rho = rho + (m - 1) * (a * t3 / 2 - t3**2 / 2 + t3**3 / (6 * a))
    psi = t1 + t2 - m * t2**2 / (2 * b) - (m - 1) * t3 * (1 - t3 / (2 * a))
    return rho, psi * (size < 8 * c)


def optimal(size, c):
    z = size / c
    rho = 1.792 - 0.972 * z**2 + 0.432 * z**4 - 0.052 * z**6 + 0.002 * z**8
    psi = -1.944 * z + 1.728 * z**3 - 0.312 * z**5 + 0.016 * z**7
    pieces = [z <= 2, z < 3]
    return c**2 * np.select(pieces, [z**2 / 2, rho], 3.25), c * np.select(pieces, [z, psi], 0)


PIECEWISE = {"lqq": lqq, "optimal": optimal}


def rho(name, u, c):
    size = np.abs(u)
    if name in PIECEWISE:
        return PIECEWISE[name](size, c)[0]
    if name == "hampel":
        a, b, c = c
        top = a * b - a * a / 2 + a * (c - b) / 2
        pieces = [u**2 / 2, a * size - a * a / 2, top - a * (c - size) ** 2 / (2 * (c - b))]
        return np.select([size <= a, size <= b, size <= c], pieces, top)
    z = size / c
    return {
        "andrews": lambda: c**2 * np.where(z <= np.pi, 1 - np.cos(z), 2),
        "bisquare": lambda: c**2 / 6 * np.where(z <= 1, 1 - (1 - z**2) ** 3, 1),
        "cauchy": lambda: c**2 / 2 * np.log(1 + z**2),
        "fair": lambda: c**2 * (z - np.log(1 + z)),
        "huber": lambda: np.where(z <= 1, u**2 / 2, c * size - c**2 / 2),
        "logistic": lambda: c**2 * (np.logaddexp(z, -z) - np.log(2)),
        "median": lambda: np.where(z <= 1, u**2 / (2 * c), size - c / 2),
        "talworth": lambda: np.where(z <= 1, u**2 / 2, c**2 / 2),
        "welsch": lambda: c**2 / 2 * (1 - np.exp(-(z**2))),
    }[name]()


def psi(name, u, c):
    size = np.abs(u)
    if name in PIECEWISE:
        return np.sign(u) * PIECEWISE[name](size, c)[1]
    if name == "hampel":
        a, b, c = c
        return np.sign(u) * np.select(
            [size <= a, size <= b, size <= c], [size, a, a * (c - size) / (c - b)], 0
        )
    z = u / c
    return {
        "andrews": lambda: c * np.sin(z) * (np.abs(z) <= np.pi),
        "bisquare": lambda: u * (1 - z**2) ** 2 * (np.abs(z) <= 1),
        "cauchy": lambda: u / (1 + z**2),
        "fair": lambda: u / (1 + np.abs(z)),
        "huber": lambda: np.clip(u, -c, c),
        "logistic": lambda: c * np.tanh(z),
        "median": lambda: np.clip(z, -1, 1),
        "talworth": lambda: u * (np.abs(z) <= 1),
        "welsch": lambda: u * np.exp(-(z**2)),
    }[name]()


def slope(name, u, c, step=1e-6):
    return (psi(name, u + step, c) - psi(name, u - step, c)) / (2 * step)


def weight(name, u, c):
    u = np.where(u == 0, 1e-30, u)
    return psi(name, u, c) / u


def expect(function):
    """At the standard normal, for an even function."""
    edges = np.linspace(0, 12, 49)
    pieces = itertools.pairwise(edges)
    return (
        2
        * sum(
            integrate.quad(lambda z: function(z) * np.exp(-z * z / 2), a, b, epsabs=1e-13)[0]
            for a, b in pieces
        )
        / np.sqrt(2 * np.pi)
    )


S_TUNING = 1.5476449809
HUBER_EXPECTATION = expect(lambda z: min(z * z, 6.25))


def chi(u, c=S_TUNING):
    return rho("bisquare", u, c) / (c**2 / 6)


def s_scale(residuals, p, c=S_TUNING, breakdown=0.5):
    size = np.median(np.abs(residuals))
    target = (len(residuals) - p) * breakdown
    return optimize.brentq(
        lambda s: chi(residuals / s, c).sum() - target, size / 1e3, size * 1e3, xtol=1e-300
    )


def m_scale(method, residuals, p):
    if method == "madzero":
        return np.median(np.abs(residuals)) / Q
    if method == "madmed":
        return np.median(np.abs(residuals - np.median(residuals))) / Q
    if method != "huber":
        return method
    size = np.median(np.abs(residuals))
    target = (len(residuals) - p) * HUBER_EXPECTATION
    return optimize.brentq(
        lambda s: np.minimum((residuals / s) ** 2, 6.25).sum() - target,
        size / 1e3,
        size * 1e6,
        xtol=1e-300,
    )


def weighted_fit(X, y, weights):
    root = np.sqrt(weights)
    return np.linalg.lstsq(X * root[:, None], y * root, rcond=None)[0]


def reweight(X, y, name, c, scale, start=None, damping=1.0, limit=20_000):
    """Alternate scale and coefficients. Returns None if they never stand still."""
    coef = weighted_fit(X, y, np.ones(len(y))) if start is None else start
    for _ in range(limit):
        residuals = y - X @ coef
        s = scale(residuals) if callable(scale) else m_scale(scale, residuals, X.shape[1])
        previous, coef = coef, weighted_fit(X, y, weight(name, residuals / s / damping, c))
        if np.abs(X @ (coef - previous)).max() < 1e-12 * s:
            return coef, s
    return None


def descend_s(X, y, start):
    return reweight(X, y, "bisquare", S_TUNING, lambda r: s_scale(r, X.shape[1]), start)


def smdm(X, y, name, c, s_coef, s_scale, kappa, f, g):
    """The coefficients, scale and covariance, from the S fit."""
    mm = reweight(X, y, name, c, s_scale, s_coef)[0]
    r = y - X @ mm
    w = weight(name, r / s_scale, c)
    h = np.minimum(w * np.sum(X @ np.linalg.inv((X.T * w) @ X) * X, axis=1), 1)
    tau = np.sqrt(1 - f * h) * (1 + g * h)
    for _ in range(500):
        s = np.sqrt(w @ r**2 / (kappa * w @ tau**2))
        w = weight(name, r / (tau * s), c)
    coef = reweight(X, y, name, c, s, mm)[0]
    u = (y - X @ coef) / s
    w, v = weight(name, u, c), u / tau
    factor = np.mean((tau * psi(name, v, c)) ** 2) / np.mean(tau**2) / slope(name, v, c).mean() ** 2
    return coef, s, s**2 * factor * w.mean() * np.linalg.inv((X.T * w) @ X)


def huber_covariance(kind, X, u, s, name, c, damping=1.0):
    n, p = X.shape
    slopes = slope(name, u / damping, c)
    m = slopes.mean()
    K = 1 + p / n * slopes.var() / m**2
    A = s**2 * np.sum((damping * psi(name, u / damping, c)) ** 2) / (n - p)
    W = np.linalg.inv((X.T * slopes) @ X)
    w = weight(name, u / damping, c)
    return {
        "weighted": K**2 * A / m**2 * w.mean() * np.linalg.inv((X.T * w) @ X),
        "type1": K**2 * A / m**2 * np.linalg.inv(X.T @ X),
        "type2": K * A / m * W,
        "type3": A / K * W @ X.T @ X @ W,
    }[kind]


def influence(X, u, s, c, u0=None):
    """The f of the sandwich for the bisquare; without `u0`, the scale is taken as known."""
    slopes = slope("bisquare", u, c)
    scores = psi("bisquare", u, c)[:, None] * X
    if u0 is not None:
        chi_slope = psi("bisquare", u0, S_TUNING) / (S_TUNING**2 / 6)
        scores -= np.outer(chi(u0) - chi(u0).mean(), (slopes * u) @ X) / (chi_slope @ u0)
    return s * scores @ np.linalg.inv((X.T * slopes) @ X)


def bartlett(f, lags):
    distance = np.abs(np.subtract.outer(np.arange(len(f)), np.arange(len(f))))
    return f.T @ np.maximum(1 - distance / (lags + 1), 0) @ f
