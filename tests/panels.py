"""Panels with known slopes, and the same as dummies."""

import numpy as np
import pandas as pd


def panel(levels=30, rows=4, seed=0, share=0.0, periods=None, shift=5.0, off=15.0):
    """y = x1 + x2 + firm + year + noise, with a share of bad leverage points.

    The regressors go with both effects. With `periods`, the years are drawn at random.
    """
    rng, n = np.random.default_rng(seed), levels * rows
    firm = np.repeat(np.arange(levels), rows)
    year = np.tile(np.arange(rows), levels) if periods is None else rng.integers(0, periods, n)
    effects = 2 * rng.normal(size=levels)[firm] + rng.normal(size=year.max() + 1)[year]
    X = rng.normal(size=(n, 2)) + 0.5 * effects[:, None]
    y = X.sum(axis=1) + effects + rng.normal(size=n)
    bad = rng.permutation(n)[: int(share * n)]
    X[bad, 0] += shift
    y[bad] += shift - off
    return X, y, firm, year


def panel_table(**options):
    X, y, firm, year = panel(**options)
    names = [f"f{code:02}" for code in firm]
    return pd.DataFrame({"y": y, "a": X[:, 0], "b": X[:, 1], "firm": names, "year": 2000 + year})


def with_dummies(X, *factors):
    """All of the first factor's, and all but the first of each other's."""
    dummies = [np.unique(own) == np.asarray(own)[:, None] for own in factors]
    return np.column_stack([X, dummies[0], *(own[:, 1:] for own in dummies[1:])])
