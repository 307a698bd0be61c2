"""`robust-xp demo`: least squares, M, S and MM side by side."""

from typing import NamedTuple

import numpy as np

from robust_xp import datasets
from robust_xp._interface.catalogue import METHODS
from robust_xp._maths.scales import OUTLIER_CUTOFF
from robust_xp._report.layout import aligned

_INTRODUCTION = """\
Salinity in Pamlico Sound: 28 rows (Ruppert and Carroll 1980)
salinity ~ lag + trend + discharge, with standard errors in brackets
"""
_NEXT_STEP = """
Your own data:  robust-xp fit FILE "y ~ x1 + x2\""""


class _Estimates(NamedTuple):
    coef: np.ndarray
    stderr: np.ndarray
    scale: float
    outliers: np.ndarray


def run() -> int:
    data = datasets.load("salinity")
    X, y = data.drop(columns="salinity"), data["salinity"]
    results = {"Least squares": _least_squares(X.to_numpy(), y.to_numpy())}
    for method in ("m", "s", "mm"):
        fit = METHODS[method].function(X, y)
        results[method.upper()] = _Estimates(
            coef=fit.coef, stderr=fit.stderr, scale=float(fit.scale), outliers=fit.outliers()
        )
    fits = results.values()

    table = [["", *results]]
    for at, name in enumerate(["const", *X.columns]):
        table.append([name, *(f"{own.coef[at]:.3f} " for own in fits)])
        table.append(["", *(f"({own.stderr[at]:.3f})" for own in fits)])
    table.append(["scale", *(f"{own.scale:.3f} " for own in fits)])
    print(
        _INTRODUCTION,
        *aligned([[row[0], *(c.rjust(10) for c in row[1:])] for row in table]),
        sep="\n",
    )

    print(f"\nRows rejected (|residual| > {OUTLIER_CUTOFF} x scale), counting from 1:")
    rows = [", ".join(map(str, np.flatnonzero(own.outliers) + 1)) or "none" for own in fits]
    print(*aligned(list(zip(results, rows, strict=True)), left=(0, 1)), _NEXT_STEP, sep="\n")
    return 0


def _least_squares(X: np.ndarray, y: np.ndarray) -> _Estimates:
    design = np.column_stack([np.ones(len(y)), X])
    inverse = np.linalg.pinv(design)
    coef = inverse @ y
    residuals = y - design @ coef
    scale = float(np.sqrt(residuals @ residuals / (len(y) - len(coef))))
    return _Estimates(
        coef=coef,
        stderr=scale * np.linalg.norm(inverse, axis=1),
        scale=scale,
        outliers=np.abs(residuals) > OUTLIER_CUTOFF * scale,
    )
