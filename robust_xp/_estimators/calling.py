"""The way into a fit's program, with what a compiling library needs around it."""

import functools
import math
from dataclasses import replace
from typing import Any

from robust_xp._backends import Array, backend_of
from robust_xp._backends.placement import Storage
from robust_xp._estimators.derivatives import restated
from robust_xp._estimators.run import Inspect, Outcome, run_fit, split_per_row, with_per_row
from robust_xp._estimators.settings import Given, Plan
from robust_xp._preparation.sampling import sample_size_for
from robust_xp._rows.batches import batch_shape
from robust_xp._rows.source import Rows

_NO_DERIVATIVE = (
    "an LTS fit has no useful derivative: it jumps as rows enter and leave its subset. "
    "Differentiate fit_mm or fit_smdm instead, or hold the data constant with jax.lax.stop_gradient"
)


def _compiled_fit(
    plan: Plan, data: Rows, key: Array, given: Given, inspect: Inspect | None
) -> Outcome:
    bk, (n, k), rank = backend_of(key), data.X.shape[-2:], data.y.ndim - 1
    padding = bk.waits_to_compile(data, key, given)
    padding = padding and plan.storage.mesh is None and not bk.is_borrowed(data.X)
    fit = functools.partial(bk.compiled(run_fit), plan)
    if not padding:
        outcome = fit(data, key, given)
    else:
        size = bk.padded_length(n, math.prod(batch_shape(data, given, rank=rank)))
        # Rows that the sample holds whole stay so.
        sample = sample_size_for(plan.layout, n, k + plan.layout.intercept)
        padded = bk.with_rows(data, min(size, sample) if n <= sample else size, rank)
        outcome, per_row = split_per_row(
            fit(padded, key, given, bk.asarray(n, key, bk.index_dtype))
        )
        outcome = with_per_row(outcome, *bk.with_rows(per_row, n, -1))
    # A compiled program cannot stop to look at its data.
    if inspect is not None and not bk.is_traced(outcome.survey.mass):
        inspect(outcome.survey)
    return outcome


def fit_arrays(
    plan: Plan, data: Rows, key: Array, given: Given, inspect: Inspect | None = None
) -> Outcome:
    """`inspect` is given the survey of rows that may be at fault, as early as it can be seen."""
    bk = backend_of(key)
    if not bk.compiles:
        return bk.compiled(run_fit)(plan, data, key, given, inspect=inspect)

    def solve(plan: Plan, *arrays: Any) -> Outcome:
        def stored_as(storage: Storage, data: Rows, key: Array, given: Given) -> Outcome:
            return _compiled_fit(replace(plan, storage=storage), data, key, given, inspect)

        return bk.under_vmap(plan.storage, stored_as, *arrays)

    if plan.estimator.method == "lts":
        outcome = solve(plan, *bk.constant((data, key, given)))
        return bk.without_derivative(outcome, data, _NO_DERIVATIVE)
    return bk.derived(solve, restated, plan, data, key, given)
