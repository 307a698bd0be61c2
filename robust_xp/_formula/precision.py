"""Whether a design, built in float64 from float32 columns, can be fitted in float32."""

import numpy as np

_MOST_GROWTH = 1e4
"""Cancellation by more than this leaves a float32 column fewer than three digits of its own."""
_ROWS_ASKED = 20_000
_EXACT_WHOLES = 2**24


def needs_double(X: np.ndarray, stored: list[bool], intercept: bool) -> bool:
    """Whether float32 would lose a column, or most of its digits.

    A column that is `stored` with fractions has no further digits to save. What sets it apart from
    the others may be its rounding, which float64 would take for a signal.
    """
    X = X[:: max(len(X) // _ROWS_ASKED, 1)]
    X = X[np.isfinite(X).all(axis=1)]
    if not X.size:
        return False
    size = np.abs(X).max(axis=0)
    if (size > np.finfo(np.float32).max).any():
        return True
    rounded = np.array(stored) & ((X % 1 != 0).any(axis=0) | (size > _EXACT_WHOLES))
    X = np.column_stack([np.ones(len(X)), X[:, size > 0]])[:, 0 if intercept else 1 :]
    X = X / np.linalg.norm(X, axis=0)
    # Row j of R⁻¹′ has the multiples of earlier columns that cancel in column j's own part.
    triangle = np.linalg.qr(np.vstack([X, 1e-13 * np.eye(X.shape[1])]), mode="r")
    growth = np.abs(np.linalg.inv(triangle)).sum(axis=0)[int(intercept) :]
    return bool(((growth > _MOST_GROWTH) & ~rounded[size > 0]).any())
