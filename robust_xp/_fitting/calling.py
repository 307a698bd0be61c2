"""The way into `run_fit` from a user's arrays. Only JAX needs most of it.

1. Attach the derivative to the result, or an error for whoever asks for one.
2. Choose the engine: XLA, or NumPy on the same memory.
3. For XLA, pad the rows, so that data of nearby lengths share a compiled program.
"""

import math
from dataclasses import replace

from robust_xp._backends import Array, backend_of
from robust_xp._backends.placement import Placement
from robust_xp._descent.task import Given
from robust_xp._fitting.derivatives import restated
from robust_xp._fitting.outcome import Outcome, split_per_row, with_per_row
from robust_xp._fitting.plan import Plan
from robust_xp._fitting.run import Inspect, run_fit
from robust_xp._preparation.sampling import sample_size_for
from robust_xp._rows.batches import batch_shape, is_lazy_batch
from robust_xp._rows.engines import run_program
from robust_xp._rows.source import Rows


def _padded_fit(plan: Plan, data: Rows, key: Array, given: Given) -> Outcome:
    """The added rows have no weight."""
    bk, (n, k), rank = backend_of(key), data.X.shape[-2:], data.y.ndim - 1
    size = bk.programs.padded_length(n, math.prod(batch_shape(data, given, rank=rank)))
    # Rows that the sample holds whole stay so.
    sample = sample_size_for(plan.layout, n, k + plan.layout.intercept)
    padded = bk.programs.with_rows(data, min(size, sample) if n <= sample else size, rank)
    length = bk.asarray(n, key, bk.index_dtype)
    outcome, per_row = split_per_row(
        bk.programs.compiled(run_fit)(plan, padded, given, key, length)
    )
    return with_per_row(outcome, bk.programs.with_rows(per_row, n, -1))


def _without_row_values(plan: Plan, data: Rows, given: Given, key: Array) -> Outcome:
    """For Dask's workers. The fitted values are computed there again when they are asked for."""
    return split_per_row(run_fit(plan, data, given, key))[0]


def fit_arrays(
    plan: Plan, data: Rows, key: Array, given: Given, inspect: Inspect | None = None
) -> Outcome:
    """`inspect` is given the survey of rows that may be at fault, as early as it can be seen."""
    bk = backend_of(key)
    engine = bk.programs.engine_for(plan.engine, data, key, given)

    def placed_as(placement: Placement, data: Rows, key: Array, given: Given) -> Outcome:
        own = replace(plan, placement=placement)
        compiles_now = engine == "xla" and bk.programs.waits_to_compile(data, key, given)
        if compiles_now and placement.mesh is None and not bk.memory.is_borrowed(data.X):
            outcome = _padded_fit(own, data, key, given)
        else:
            outcome = run_program(bk, engine, run_fit, own, data, given, key)
        # A compiled program cannot stop to look at its data.
        if inspect is not None and not bk.is_traced(outcome.survey.total_count):
            inspect(outcome.survey)
        return outcome

    def solve(plan: Plan, data: Rows, key: Array, given: Given) -> Outcome:
        if is_lazy_batch(data):
            return run_program(bk, engine, _without_row_values, plan, data, given, key)
        if not bk.programs.compiles:
            return bk.programs.compiled(run_fit)(plan, data, given, key, inspect=inspect)
        return bk.programs.under_vmap(plan.placement, placed_as, data, key, given)

    if (reason := plan.estimator.no_derivative) is not None:
        outcome = solve(plan, *bk.autodiff.stop_gradient((data, key, given)))
        return bk.autodiff.without_derivative(outcome, data, reason)
    return bk.autodiff.derived(solve, restated, plan, data, key, given)
