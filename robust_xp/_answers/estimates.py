"""`Fit.estimate`: functions of the coefficients, given as text or as rows of multiples."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from robust_xp._answers.expressions import Expression, evaluated
from robust_xp._answers.tables import Functions, host_coefficients, with_errors
from robust_xp._backends import to_host
from robust_xp._inference.combinations import is_undetermined
from robust_xp._inference.predictions import beside
from robust_xp._options.coefficient_names import Names
from robust_xp._options.restrictions import as_texts, by_name, in_order
from robust_xp._results.result import Result, for_small_statistics
from robust_xp._rows.arguments import numeric


class Request(NamedTuple):
    at: Callable[[np.ndarray], Functions]
    """From (..., p) coefficients."""
    labels: list[Any]


def _of_texts(texts: list[str], names: Names) -> Request:
    expressions = [Expression.of(text, names) for text in texts]
    _, labels = evaluated(expressions, np.ones(names.p))
    return Request(at=lambda coef: evaluated(expressions, coef)[0], labels=labels)


def _as_sum(multiples: np.ndarray, names: Sequence[str]) -> str:
    terms = [
        f"{'-' if multiple < 0 else '+'} {f'{abs(multiple):g} * ' * bool(abs(multiple) != 1)}{name}"
        for multiple, name in zip(multiples, names, strict=True)
        if multiple
    ]
    text = " ".join(terms).removeprefix("+ ")
    return ("-" + text[2:] if text.startswith("- ") else text) or "0"


def _of_multiples(given: Any, names: Names) -> Request:
    R = np.atleast_2d(to_host(numeric("R", by_name(names, given, 0)[0]))).astype(np.float64)
    if R.shape[1:] != (names.p,) or not len(R):
        raise ValueError(
            f"R must have a column for each of the {names.p} coefficients; got shape {R.shape}"
        )
    if not np.isfinite(R).all():
        raise ValueError("R holds NaN or inf")
    labels = [_as_sum(row, names.coefficients) for row in R]
    if isinstance(given, pd.DataFrame) and not isinstance(given.index, pd.RangeIndex):
        labels = list(given.index)
    return Request(at=lambda coef: Functions(value=coef @ R.T, gradient=R), labels=labels)


def request(given: Sequence[Any], value: Any, names: Names) -> Request:
    """With nothing `given`, it is for every coefficient."""
    if not names.p:
        raise ValueError("a model of effects alone has no coefficient to combine")
    if any(isinstance(own, int | float) for own in given):
        raise TypeError('give a number to subtract as value=, or write it in the text: "x - 1"')
    parts = [
        _of_multiples(own, names) if (texts := as_texts(own)) is None else _of_texts(texts, names)
        for own in given or [np.eye(names.p)]
    ]
    labels = [label for part in parts for label in part.labels]
    less = to_host(numeric("value", in_order(value, labels)))
    if less.shape not in ((), (1,), (len(labels),)):
        raise ValueError(f"value must be one number or {len(labels)}; got shape {less.shape}")

    def at(coef: np.ndarray) -> Functions:
        whole = Functions.joined([part.at(coef) for part in parts])
        return whole._replace(value=whole.value - less)

    return Request(at=at, labels=labels)


def estimates(fit: Result, asked: Request, p: int, columns: Any, level: float) -> np.ndarray:
    """(..., q, 6). The fit has those `columns` of the p coefficients that are `asked` about."""
    fit = for_small_statistics(fit)
    basis, coef = fit.outcome.basis, np.zeros((*fit.batch, p))
    coef[..., columns] = host_coefficients(fit)
    here = asked.at(coef)
    # A function may be flat just here, as a square is at the zero of an aliased column.
    moved = np.where(coef == 0, 1.0, coef)
    typical = to_host(basis.y_unit)[..., None] / to_host(basis.spread)
    moved[..., columns] *= np.where(coef[..., columns] == 0, typical, 1.0)
    nearby = np.nan_to_num(asked.at(moved).gradient, posinf=0.0, neginf=0.0)
    with fit.on_device():
        blank = to_host(is_undetermined(fit, beside(fit, "R", nearby[..., columns])))
    blank = blank | np.delete(nearby, columns, axis=-1).any(axis=-1)
    own = Functions(value=np.where(blank, np.nan, here.value), gradient=here.gradient[..., columns])
    return with_errors(fit, own, level)
