"""The speed and memory of rolling windows, and the size and power of the tests of residuals."""

import numpy as np
import pandas as pd

import robust_xp as rxp
from benchmarks import harness
from robust_xp._interface.catalogue import METHODS

WINDOWS, WINDOW_ROWS = 5000, 250
OUTLIERS = ("none", "scattered", "in a run", "leverage points")


def _windows_row(method: str, k: int) -> list[str]:
    X, y = harness.contaminated(WINDOWS + WINDOW_ROWS - 1, k)
    table = pd.DataFrame(X).add_prefix("x").assign(y=y)

    def batch() -> np.ndarray:
        return rxp.fit("y ~ .", table, method=method, window=WINDOW_ROWS).coef

    def loop() -> np.ndarray:
        parts = (table.iloc[start : start + WINDOW_ROWS] for start in range(WINDOWS))
        return np.array([rxp.fit("y ~ .", part, method=method).coef for part in parts])

    (ours, found), (theirs, expected) = harness.best_time(batch, 3), harness.best_time(loop, 1)
    return [
        f"{method.upper()}, {k}",
        harness.duration(ours),
        f"{theirs / ours:.0f}×",
        f"{np.abs(found - expected).max():.0e}",
        harness.megabytes(harness.peak_bytes(batch)),
    ]


def windows() -> str:
    cases = [("mm", 1), ("mm", 3), ("mm", 10), ("m", 3), ("ols", 3)]
    header = ["method, regressors", "time", "over the loop", "largest difference", "peak memory"]
    rows = [_windows_row(*case) for case in cases]
    return harness.table(header, rows)


def rejection_rates(
    method: str,
    n: int,
    outliers: str,
    *,
    correlation: float = 0.0,
    widening: float = 0.0,
    lagged: float = 0.0,
    sets: int = 4000,
) -> np.ndarray:
    """Of the two 5% tests. The errors' deviation is exp(`widening`·x₁), and a tenth are off by 10.

    With `lagged`, y follows its own last value, which is a regressor as it was recorded.
    """
    rng = np.random.default_rng(0)
    X, errors = rng.normal(size=(sets, n + 1, 2)), rng.normal(size=(sets, n + 1))
    for row in range(1, n + 1):
        errors[:, row] += correlation * errors[:, row - 1]
    y = 1 + X.sum(axis=-1) + errors * np.exp(widening * X[..., 0])
    for row in range(1, n + 1):
        y[:, row] += lagged * y[:, row - 1]
    bad = rng.random(y.shape) < 0.1 * (outliers != "none")
    if outliers == "in a run":
        bad = np.broadcast_to(abs(np.arange(n + 1) - n / 2 - 0.5) < n / 20, y.shape)
    X[..., 0] += 8 * bad * (outliers == "leverage points")
    y = y - 10 * bad
    X = np.concatenate([X[:, 1:], y[:, :-1, None]], axis=-1) if lagged else X[:, 1:]
    pvalues = METHODS[method].function(X, y[:, 1:]).residual_tests().pvalue.to_numpy()
    return (pvalues.reshape(sets, 2) < 0.05).mean(axis=0)


def residual_tests() -> str:
    cases: dict[str, tuple[int, str, dict[str, float]]] = {
        f"size: {n:,} rows, {'no outliers' if kind == 'none' else kind}": (n, kind, {})
        for n in (100, 1000)
        for kind in OUTLIERS
    }
    for name, wrong in [
        ("size: lagged response", {"lagged": 0.6}),
        ("power: correlation 0.3", {"correlation": 0.3}),
        ("power: deviation exp(0.3x)", {"widening": 0.3}),
    ]:
        cases |= {name: (100, "none", wrong), f"{name}, scattered": (100, "scattered", wrong)}
    methods = ("mm", "m", "s", "ols")

    def cell(method: str, n: int, kind: str, wrong: dict[str, float]) -> str:
        return "{:.1f} / {:.1f}".format(*100 * rejection_rates(method, n, kind, **wrong))

    rows = [[name, *(cell(method, *case) for method in methods)] for name, case in cases.items()]
    return harness.table(["% rejected", *map(str.upper, methods)], rows)


if __name__ == "__main__":
    harness.publish_parts(__doc__, "series", {"windows": windows, "tests": residual_tests})
