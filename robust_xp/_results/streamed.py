"""Results for each row of a fit whose rows are on disk, computed a block at a time."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar, cast

from robust_xp._backends import NUMPY, Array, backend_of, by_block
from robust_xp._backends.blocks.array import lazily
from robust_xp._backends.placement import Placement
from robust_xp._results.result import Result, unchanged_rows
from robust_xp._rows.source import Rows

Value = TypeVar("Value")


def with_rows(fit: Result, rows: Rows) -> Result:
    """A fit whose rows stream, with some of them in memory in place of all."""
    plan = replace(fit.plan, placement=Placement())
    return replace(fit, data=rows, record=replace(fit.record, plan=plan, fingerprint=None))


def lazy_on_disk(value: Callable[[Result], Value]) -> Callable[[Result], Value]:
    """For a function with a value for each row: it gives a `BlockArray` if the rows are on disk."""

    @functools.wraps(value)
    def wrapped(fit: Result) -> Value:
        if not fit.plan.placement.streams or backend_of(fit.data.y) is not NUMPY:
            return value(fit)

        def of_block(*rows: Array) -> Value:
            return value(with_rows(fit, Rows._make(rows)))

        data = unchanged_rows(fit)
        return cast(Value, by_block(of_block, *data._replace(y=lazily(data.y), extra=None)))

    return wrapped
