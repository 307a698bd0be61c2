"""Answers as pandas frames: rows of estimates, for one fit or for each member of a batch."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from robust_xp._backends import to_host
from robust_xp._inference.combinations import Combinations, combinations
from robust_xp._inference.predictions import beside
from robust_xp._report.frames import product
from robust_xp._results.result import Result, for_small_statistics


class Functions(NamedTuple):
    """q functions of the p coefficients, at a fit's estimates."""

    value: np.ndarray  # (..., q)
    gradient: np.ndarray  # (..., q, p)

    @classmethod
    def joined(cls, parts: Sequence["Functions"]) -> "Functions":
        p = parts[0].gradient.shape[-1]
        gradients = [np.broadcast_to(own.gradient, (*own.value.shape, p)) for own in parts]
        return cls(
            value=np.concatenate([own.value for own in parts], axis=-1),
            gradient=np.concatenate(gradients, axis=-2),
        )


def host_coefficients(fit: Result) -> np.ndarray:
    """In float64, and with zero for an aliased column."""
    return to_host(fit.stage.coef).astype(np.float64)


def with_errors(fit: Result, functions: Functions, level: float) -> np.ndarray:
    """(..., q, 6): the fields of `Combinations`."""
    fit = for_small_statistics(fit)
    with fit.on_device():
        value, gradient = (beside(fit, "R", own) for own in functions)
        found = combinations(fit, value, gradient, level)
    return np.stack([to_host(column) for column in found], axis=-1)


def labelled(
    values: np.ndarray,
    members: pd.Index | None,
    rows: pd.Index,
    columns: Sequence[str] = Combinations._fields,
) -> pd.DataFrame:
    """From (..., rows, columns) values. A batch's index starts with the member."""
    index = rows if members is None else product([members, rows])
    return pd.DataFrame(values.reshape(len(index), len(columns)), index, list(columns), copy=True)
