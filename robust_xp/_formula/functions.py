"""The functions that a formula may call: formulaic's, made safe for missing values."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from formulaic import FactorValues
from formulaic.transforms import TRANSFORMS, stateful_transform

WATCH = "_watch"
"""The call through which an expression's code reports each input that may be missing."""


@dataclass(frozen=True)
class Category:
    """What `C(...)` returns. Encoding waits until it is known which rows are kept."""

    data: Any
    contrasts: Any = None
    levels: Any = None
    spans_intercept: bool = True


_LEARNING = ("bs", "cc", "cr", "cs", "center", "poly", "scale", "standardize")
_PLAIN = {name: value for name, value in TRANSFORMS.items() if name not in ("Q", "hashed")} | {
    "C": Category,
    "exp10": lambda x: np.power(10.0, x),
    **{name: getattr(np, name) for name in ("sqrt", "log1p", "sin", "cos")},
}
FUNCTION_NAMES = frozenset(_PLAIN)


def functions(kept: np.ndarray) -> dict[str, Any]:
    """The functions by name. Those that learn a mean or knots learn it from the `kept` rows."""
    return _PLAIN | {name: _learning_from(kept, TRANSFORMS[name]) for name in _LEARNING}


def _learning_from(kept: np.ndarray, transform: Callable[..., Any]) -> Callable[..., Any]:
    def apply(data: Any, *args: Any, _state: dict[str, Any], **options: Any) -> Any:
        values = np.asarray(data, dtype=np.float64)
        finite: Any = np.isfinite(values) if values.ndim == 1 else np.isfinite(values).all(axis=1)

        def on(rows: np.ndarray) -> Any:
            return _spread(transform(values[rows], *args, _state=_state, **options), rows)

        result = on(finite & kept)
        if (finite & ~kept).any():
            try:
                return on(finite)
            except ValueError:
                pass  # a spline refuses a value beyond its knots, on a row that is left out anyway
        return result

    return stateful_transform(apply)


def _spread(values: Any, rows: np.ndarray) -> Any:
    """Put values back on the `rows` they came from, with NaN on the others."""
    if isinstance(values, FactorValues):
        spread = _spread(values.__wrapped__, rows)
        return FactorValues(spread, metadata=values.__formulaic_metadata__)
    if isinstance(values, dict):
        return {key: _spread(column, rows) for key, column in values.items()}
    full = np.full((len(rows), *np.shape(values)[1:]), np.nan)
    full[rows] = values
    return full
