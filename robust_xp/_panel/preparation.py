"""From the rows as given to a `Panel`: sorted by level, with the effects swept out of X.

1. Take each column's median and spread from a sample.
2. Sort the rows by the *main* factor, the one with the most levels.
3. Set aside the singletons, rows that their own effects fit exactly, and count the free effects.
4. Centre and scale X and y, and take from y the median of each main level.
5. *Sweep* the effects out of X: regress each column on the factors, with less weight on distant
   rows, and keep the residuals. That changes the meaning of the effects, but not the slopes.
6. Whiten those residuals. A column that leaves none is absorbed, and counts as aliased.

Shapes: B fits of a batch, p columns of X, n rows, G levels of a factor.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from robust_xp._backends import Array, backend_of, namespace_of
from robust_xp._fitting.plan import Plan
from robust_xp._maths.linalg import product
from robust_xp._panel.factors import Factor, minus_terms, over_blocks, ratio, sorting
from robust_xp._panel.panel import Panel
from robust_xp._panel.solver import Slopes, fit_series
from robust_xp._panel.structure import Singletons, Structure, find_singletons, find_structure
from robust_xp._panel.varying import Absorbed, FactorWithSlopes, solver_terms, with_slopes
from robust_xp._preparation.basis import Basis, rank_tolerance
from robust_xp._preparation.design import Design
from robust_xp._preparation.layout import Layout, as_floats, centred, counts_where, row_states
from robust_xp._preparation.precondition import sample_and_locate
from robust_xp._preparation.survey import Survey
from robust_xp._preparation.whitening import whitening
from robust_xp._rows.absorbed import AbsorbedColumns
from robust_xp._rows.opening import open_rows
from robust_xp._rows.source import Block, Rows, RowSource, picked

_NEAR = 4.0
"""In sweeping, rows further out than so many spreads count less and less."""
_ABSORBED = 0.55
"""A column is absorbed if the effects give it to this power of the precision's eps: to 2e-9 of
its spread, or 2e-4 in float32. Iterations on weakly linked levels reach little more."""


class PreparedPanel(NamedTuple):
    """A panel, and what leads back from it to the rows as given."""

    panel: Panel
    order: Array  # (n,): the position of each of the panel's rows among those given
    by_value: Array
    """(B, n): the positions that sort the panel's rows by their values, within each main level.
    Samples and pairs are drawn in this order, so that the order as given does not matter."""
    survey: Survey  # Without the singletons
    with_slopes: tuple[FactorWithSlopes, ...]  # In the panel's order, with the variables as given
    singletons: Singletons
    structure: Structure  # With the factors in the user's order
    centre: Array  # (B, p)
    y_centre: Array  # (B,)
    y_levels: Array  # (B, 1, G): the main levels' medians, which were taken from y
    series: Array  # (B, p + 1, n): X, centred and scaled, and then the panel's y
    swept: tuple[
        Array, ...
    ]  # For each absorbed term, the (B, p, G) effects that step 5 took from X
    sweep_weights: Array  # (B, 1, n): the weights of step 5
    unfinished: Array  # (B,): whether step 5 failed to converge

    def main_shift(self, coef: Array) -> Array:
        """(B, 1, G): what steps 4 and 5 took from the main effects. `coef` ends with slopes."""
        slopes = coef[..., coef.shape[-1] - self.centre.shape[1] :] @ self.panel.basis.whiten
        return self.y_levels - product(slopes, self.swept[0])

    def unsorted(self, flags: Array) -> Array:
        """(B, 1, n) flags as (B, n), in the order of the rows as given."""
        bk = backend_of(flags)
        xp = bk.xp
        flags = flags[:, 0, :]
        # Mostly none is true, and the order does not matter.
        return bk.when(flags, lambda: xp.take(flags, sorting(self.order), axis=-1), flags)


def _main_place(plan: Plan) -> int:
    return plan.absorbed.index(max(plan.absorbed))


def main_first(plan: Plan, values: tuple) -> tuple:
    """One value for each factor, from the user's order to the panel's."""
    main = _main_place(plan)
    return (values[main], *values[:main], *values[main + 1 :])


def as_given(plan: Plan, values: tuple) -> tuple:
    """The inverse of `main_first`."""
    main = _main_place(plan)
    return (*values[1 : main + 1], values[0], *values[main + 1 :])


def nearness(series: Array, near: float) -> Array:
    """(B, 1, n) weights for (B, J, n) series: one up to a distance d = `near`, then (near/d)²."""
    xp = namespace_of(series)
    distance = xp.maximum(xp.max(xp.abs(series), axis=1, keepdims=True), near)
    return (near / distance) ** 2


class _SortedRows(NamedTuple):
    """The result of steps 2 and 3."""

    with_slopes: tuple[FactorWithSlopes, ...]  # The main one first
    order: Array  # (n,)
    counts: Array  # (B, 1, n): zero for singletons, and for rows that take no part
    copies: Array  # (B, 1, n): the same, but at most one under case weights
    singletons: Singletons
    is_singleton: Array  # (B, 1, n)

    @property
    def factors(self) -> tuple[Factor, ...]:
        return tuple(own.factor for own in self.with_slopes)


def _sorted_rows(
    plan: Plan, source: RowSource, layout: Layout, columns: AbsorbedColumns
) -> _SortedRows:
    xp = namespace_of(columns.codes[0])
    # A missing label is −1.
    codes = tuple(xp.maximum(own, 0) for own in main_first(plan, columns.codes))
    sizes = main_first(plan, plan.absorbed)
    order = sorting(codes[0])
    factors = tuple(
        Factor(xp.take(own, order), size) for own, size in zip(codes, sizes, strict=True)
    )
    # Each block has a sum for every level of the other factors, so it needs more rows than those.
    n_slopes = sum(plan.absorbed[owner] for owner in plan.varying)
    factors[0].make_blocks(least_rows=4 * (sum(sizes[1:]) + n_slopes))
    variables = [xp.take(own, order) for own in columns.variables]
    absorbed = main_first(plan, with_slopes(as_given(plan, factors), variables, plan.varying))

    def counts_of(block: Block) -> Array:
        rows = as_floats(block.rows, layout)
        wanted, finite = row_states(rows)
        return counts_where(wanted & finite, rows)

    counts = xp.take(source.map(counts_of), order, axis=-1)[:, None, :]
    copies = xp.astype(counts > 0, counts.dtype) if layout.case_weights else counts
    singletons = find_singletons(absorbed, copies)
    is_singleton = singletons.flags
    return _SortedRows(
        with_slopes=absorbed,
        order=order,
        counts=xp.where(is_singleton, 0.0, counts),
        copies=xp.where(is_singleton, 0.0, copies),
        singletons=singletons,
        is_singleton=is_singleton,
    )


def _order_by_value(rows: Rows, layout: Layout, by_level: _SortedRows) -> Array:
    """Rows are compared by one weighted sum of all their values, which ties only if those do."""
    bk, rows = backend_of(by_level.counts), as_floats(rows, layout)
    xp = bk.xp
    values = [*xp.unstack(rows.X, axis=-1), rows.weights, rows.counts]
    total = rows.y
    for number, own in enumerate(own for own in values if own is not None):
        total = total + math.sin(1 + number) * own
    total = xp.take(total, by_level.order, axis=-1)
    for number, factor in enumerate(by_level.factors[1:]):
        total = total + math.cos(1 + number) * xp.astype(factor.codes, total.dtype)
    for number, variable in enumerate(v for own in by_level.with_slopes for v in own.variables):
        total = total + math.tan(1 + number) * variable[:, 0, :]
    total = xp.where(by_level.counts[:, 0, :] > 0, total, xp.inf)
    return bk.segments.order(total, by_level.factors[0].codes)


def _without_singletons(survey: Survey, rows: _SortedRows) -> Survey:
    xp = namespace_of(rows.counts)
    n_singletons = xp.sum(xp.astype(rows.is_singleton, survey.n_rows.dtype), axis=(1, 2))
    return survey._replace(
        total_count=xp.sum(rows.counts, axis=-1)[:, 0],
        n_obs=survey.n_obs - n_singletons,
        n_rows=survey.n_rows - n_singletons,
    )


class _ScaledRows(NamedTuple):
    """The result of step 4."""

    series: Array  # (B, p + 1, n): X, and then y
    sqrt_weights: Array | None  # (B, 1, n)
    y_levels: Array  # (B, 1, G)
    sweep_weights: Array  # (B, 1, n)


def _scaled_rows(given: Rows, located: Basis, layout: Layout, rows: _SortedRows) -> _ScaledRows:
    xp = namespace_of(rows.counts)
    given = given._replace(counts=None, extra=None)

    def of_block(factors: Sequence[Factor], order: Array, counts: Array, copies: Array) -> tuple:
        def scaled(values: Array, unit: Array) -> Array:
            return xp.where(counts > 0, xp.clip(values / unit, -layout.far, layout.far), 0.0)

        places = xp.broadcast_to(order, (counts.shape[0], order.shape[0]))
        block = as_floats(picked(given, places), layout)
        columns, y = centred(block, located, layout)
        columns = scaled(columns[:, 1:, :], located.spread[:, 1:, None])  # Without the constant
        y = scaled(y, located.y_unit[:, None, None])
        weights = counts * nearness(columns, _NEAR)
        sqrt_weights = None
        if block.weights is not None:
            precisions = xp.abs(block.weights / located.weight_unit[:, None])[:, None, :]
            sqrt_weights = xp.sqrt(xp.where(counts > 0, precisions, 1.0))
            weights = weights * sqrt_weights * sqrt_weights
        # Less its median, a level far from the others keeps its digits.
        main = factors[0]
        y_levels, _ = main.medians(y, copies)
        y = xp.where(counts > 0, y - main.spread(y_levels), 0.0)
        series = xp.concat([columns, y], axis=1)
        return _ScaledRows(
            series=series, sqrt_weights=sqrt_weights, y_levels=y_levels, sweep_weights=weights
        ), ()

    found, _ = over_blocks(rows.factors, of_block, rows.order, rows.counts, rows.copies)
    return found


def _whitened_basis(
    located: Basis, absorbed: tuple[Absorbed, ...], columns: Array, within: Array, weights: Array
) -> Basis:
    """Step 6: a basis without a constant, which whitens the residuals `within` of the `columns`."""
    bk = backend_of(columns)
    xp = bk.xp
    weights = ratio(weights, xp.sum(weights, axis=-1)[..., None])

    def gram_of(columns: Array, weights: Array) -> Array:
        return Design(columns=columns, y=weights).gram(weights)[:, 0, ...]

    def moments(_: Sequence[Absorbed], columns: Array, within: Array, weights: Array) -> tuple:
        return (), (gram_of(within, weights), xp.vecdot(columns * weights, columns))

    _, (gram, mean_squares) = over_blocks(absorbed, moments, columns, within, weights)
    size = located.raw_size[:, 1:]
    none_aliased = located.aliased[:, 1:]
    rounding = located.stored_rounding
    basis = located._replace(
        centre=xp.zeros_like(size),
        spread=located.spread[:, 1:],
        starts_with_constant=none_aliased[:, 0],  # All false
        y_centre=xp.zeros_like(located.y_centre),
        raw_size=size,
        fence=located.fence[:, 1:],
        stored_rounding=None if rounding is None else rounding[:, 1:, 1:],
    )
    # The test of rank must also allow for the error of the sweep, which is far above rounding.
    sweep_error = bk.eps(columns) ** _ABSORBED / rank_tolerance(columns) * xp.sqrt(mean_squares)
    whiten, aliased = whitening(
        lambda matrix: gram_of(matrix @ within, weights),
        gram,
        none_aliased,
        raw_size=size + sweep_error,
        basis=basis,
    )
    return basis._replace(whiten=whiten, aliased=aliased)


def prepare(
    plan: Plan,
    rows: Rows,
    given: AbsorbedColumns,
    survey: Survey,
    key: Array,
    rounding: Array | None,
) -> PreparedPanel:
    xp = namespace_of(key)
    layout = replace(plan.layout, intercept=True, has_missing_rows=True)
    by_level = _sorted_rows(plan, open_rows(rows, plan.placement), layout, given)
    by_value = _order_by_value(rows, layout, by_level)
    in_order = picked(
        rows._replace(extra=None), backend_of(key).pick(by_level.order[None, :], by_value)
    )
    located = sample_and_locate(
        open_rows(in_order, plan.placement),
        layout,
        survey,
        key,
        clip=plan.estimator.high_breakdown,
        rounding=rounding,
    ).located.basis

    counts = by_level.counts
    structure = find_structure(as_given(plan, by_level.with_slopes), counts)
    absorbed = solver_terms(by_level.with_slopes, counts)

    scaled = _scaled_rows(rows, located, layout, by_level)
    columns = scaled.series[:, :-1, :]
    sweep = fit_series(absorbed, columns, scaled.sweep_weights)
    within = minus_terms(absorbed, columns, sweep.coef)
    basis = _whitened_basis(located, absorbed, columns, within, scaled.sweep_weights)

    n_slopes = xp.sum(xp.astype(~basis.aliased, columns.dtype), axis=-1)
    n_parameters = (n_slopes + xp.sum(structure.free, axis=-1))[:, None]
    of_main = (structure.levels + structure.slopes)[:, _main_place(plan), None]
    panel = Panel(
        absorbed=absorbed,
        slopes=Slopes(product(basis.whiten, within)),
        y=scaled.series[:, -1:, :],
        counts=counts,
        copies=by_level.copies,
        sqrt_weights=scaled.sqrt_weights,
        basis=basis,
        residual_df=xp.sum(by_level.copies, axis=-1) - n_parameters,
        other_parameters=n_parameters - of_main,
    )
    return PreparedPanel(
        panel=panel,
        order=by_level.order,
        by_value=by_value,
        survey=_without_singletons(survey, by_level),
        with_slopes=by_level.with_slopes,
        singletons=by_level.singletons,
        structure=structure,
        centre=located.centre[:, 1:],
        y_centre=located.y_centre,
        y_levels=scaled.y_levels,
        series=scaled.series,
        swept=sweep.coef,
        sweep_weights=scaled.sweep_weights,
        unfinished=xp.any(sweep.unfinished, axis=-1),
    )
