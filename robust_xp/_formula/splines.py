"""Natural cubic splines, in the basis of R's `ns`."""

from typing import Any

import numpy as np

from robust_xp._formula.formulaic_compat import as_basis


def _knots(x: np.ndarray, df: int | None, knots: Any, ends: Any, intercept: bool) -> np.ndarray:
    low, high = (x.min(), x.max()) if ends is None else sorted(ends)
    if knots is None:
        if df is not None and (df != int(df) or df < 1 + intercept):
            raise ValueError(f"df must be a whole number, {1 + intercept} or more")
        inner = 0 if df is None else int(df) - 1 - intercept
        knots = np.quantile(x[(x >= low) & (x <= high)], np.linspace(0, 1, inner + 2)[1:-1])
    knots = np.sort(np.atleast_1d(np.asarray(knots, dtype=float)))
    if not low < high or ((knots <= low) | (knots >= high)).any():
        raise ValueError(
            f"the knots {knots.tolist()} must lie strictly between {low:g} and {high:g}; "
            "use a smaller df, or give knots"
        )
    return np.concatenate([[low] * 4, knots, [high] * 4])


def natural_spline(
    x: np.ndarray,
    df: int | None = None,
    knots: Any = None,
    intercept: bool = False,
    boundary_knots: Any = None,
    *,
    _state: dict[str, Any],
) -> Any:
    """Cubic between the knots, which `df` puts at quantiles, and straight beyond the last ones."""
    from scipy.interpolate import BSpline  # It takes a quarter of a second to load.

    if "knots" not in _state:
        _state["knots"] = _knots(x, df, knots, boundary_knots, intercept)
    knots = _state["knots"]
    pieces = np.eye(len(knots) - 4)[:, 0 if intercept else 1 :]
    # The combinations of B-splines that have no curvature at either end.
    curvature = BSpline(knots, pieces, 3)(knots[[0, -1]], nu=2)
    basis = BSpline(knots, pieces @ np.linalg.qr(curvature.T, mode="complete")[0][:, 2:], 3)
    inside = np.clip(x, knots[0], knots[-1])
    values = basis(inside) + (x - inside)[:, None] * basis(inside, nu=1)
    return as_basis(dict(enumerate(values.T, start=1)), spans_intercept=intercept)
