"""From the rows as given to a `Panel`: sorted by level, with the effects swept out of X."""

import functools
from dataclasses import replace
from typing import Any, NamedTuple

from robust_xp._backends import Array, backend_of, namespace_of
from robust_xp._estimators.settings import Plan
from robust_xp._maths.linalg import product
from robust_xp._panel.factors import (
    Factor,
    less,
    over_blocks,
    ratio,
    sorting,
)
from robust_xp._panel.panel import Panel
from robust_xp._panel.solver import Slopes, fit_series
from robust_xp._panel.structure import Singletons, Structure, find_singletons, find_structure
from robust_xp._preparation.basis import Basis, rank_tolerance
from robust_xp._preparation.design import Design
from robust_xp._preparation.layout import Layout, as_floats, centred, row_states
from robust_xp._preparation.precondition import sample_and_locate
from robust_xp._preparation.survey import Survey
from robust_xp._preparation.whitening import whitening
from robust_xp._rows.opening import open_rows
from robust_xp._rows.source import Rows, picked

_NEAR = 4.0
"""In sweeping, rows further out than so many spreads count less and less."""
_ABSORBED = 0.55
"""A column is absorbed if the effects give it to this power of the precision's eps: to 2e-9 of
its spread, or 2e-4 in float32. Iterations on weakly linked levels reach little more."""


class Prepared(NamedTuple):
    """A panel, and what leads back from it to the rows as given."""

    panel: Panel
    order: Array  # (n,): where each of its rows came from
    survey: Survey  # Without the singletons
    singletons: Singletons
    structure: Structure  # With the factors in the user's order
    centre: Array  # (B, p)
    y_centre: Array  # (B,)
    y_levels: Array  # (B, 1, G): the main levels' medians, which were taken from y
    series: Array  # (B, p + 1, n): X, centred and scaled, and then the panel's y
    swept: tuple[Array, ...]  # For each factor, the (B, p, G) effects that were taken from those
    nearness: Array  # (B, 1, n): the weights under which they were
    unfinished: Array  # (B,): whether that failed to converge

    def main_shift(self, coef: Array) -> Array:
        """What the panel's main effects lack of the full ones. `coef` ends with the slopes."""
        slopes = coef[..., -self.centre.shape[1] :] @ self.panel.basis.whiten
        return self.y_levels - product(slopes, self.swept[0])

    def unsorted(self, flags: Array) -> Array:
        """(B, n) in the order of the rows as given, from (B, 1, n) that are seldom true."""
        bk = backend_of(flags)
        xp = bk.xp
        flags = flags[:, 0, :]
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
    """(B, 1, n): weights under which no row of (B, J, n) series, in spreads, is far out."""
    xp = namespace_of(series)
    reach = xp.maximum(xp.max(xp.abs(series), axis=1, keepdims=True), near)
    return (near / reach) ** 2


def _without(survey: Survey, alone: Array, counts: Array) -> Survey:
    xp = namespace_of(counts)
    rows = xp.sum(xp.astype(alone, survey.n_rows.dtype), axis=(1, 2))
    return survey._replace(
        total_count=xp.sum(counts, axis=-1)[:, 0],
        n_obs=survey.n_obs - rows,
        n_rows=survey.n_rows - rows,
    )


def _basis(
    located: Basis, factors: tuple[Factor, ...], columns: Array, within: Array, weights: Array
) -> Basis:
    """Without a constant, and whitening what the effects leave `within` the levels."""
    bk = backend_of(columns)
    xp = bk.xp
    weights = ratio(weights, xp.sum(weights, axis=-1)[..., None])
    size, none = located.size[:, 1:], located.aliased[:, 1:]

    def mean_gram(matrix: Array) -> Array:
        return Design(matrix @ within, weights).gram(weights)[:, 0, ...]

    def moments(_: Any, columns: Array, within: Array, weights: Array) -> tuple:
        return (), (
            Design(within, weights).gram(weights)[:, 0, ...],
            xp.vecdot(columns * weights, columns),
        )

    first, squares = over_blocks(factors, moments, columns, within, weights)[1]
    doubt = size + bk.eps(columns) ** _ABSORBED / rank_tolerance(columns) * xp.sqrt(squares)
    rounding = located.stored_rounding
    basis = located._replace(
        centre=xp.zeros_like(size),
        spread=located.spread[:, 1:],
        starts_with_constant=none[:, 0],
        y_centre=xp.zeros_like(located.y_centre),
        size=size,
        fence=located.fence[:, 1:],
        stored_rounding=None if rounding is None else rounding[:, 1:, 1:],
    )
    whiten, aliased = whitening(mean_gram, first, none, raw_size=doubt, basis=basis)
    return basis._replace(whiten=whiten, aliased=aliased)


def _counts(rows: Rows) -> Array:
    """Zero for the rows that take no part."""
    xp = namespace_of(rows.y)
    used = xp.logical_and(*row_states(rows))
    return (
        xp.astype(used, rows.y.dtype)
        if rows.counts is None
        else xp.where(used, xp.abs(rows.counts), 0.0)
    )


def _working_rows(
    rows: Rows,
    frame: Basis,
    layout: Layout,
    factors: tuple[Factor, ...],
    order: Array,
    counts: Array,
    copies: Array,
) -> tuple:
    """The `series`, `root`, `y_levels` and `nearness` of the rows at the places `order`."""
    xp = namespace_of(counts)
    main = factors[0]
    places = xp.broadcast_to(order, (counts.shape[0], order.shape[0]))
    rows = as_floats(picked(rows._replace(counts=None, extra=None), places), layout)

    def scaled(values: Array, unit: Array) -> Array:
        return xp.where(counts > 0, xp.clip(values / unit, -layout.far, layout.far), 0.0)

    columns, y = centred(rows, frame, layout)
    columns = scaled(columns[:, 1:, :], frame.spread[:, 1:, None])
    y, root = scaled(y, frame.y_unit[:, None, None]), None
    weights = counts * nearness(columns, _NEAR)
    if rows.weights is not None:
        precisions = xp.abs(rows.weights / frame.weight_unit[:, None])[:, None, :]
        root = xp.sqrt(xp.where(counts > 0, precisions, 1.0))
        weights = weights * root * root
    # A level far from the others then keeps its digits.
    y_levels = main.middle_values(y, copies)[0]
    y = xp.where(counts > 0, y - main.spread(y_levels), 0.0)
    return (xp.concat([columns, y], axis=1), root, y_levels, weights), ()


def prepare(
    plan: Plan, rows: Rows, codes: tuple[Array, ...], survey: Survey, key: Array, rounding: Array
) -> Prepared:
    xp = namespace_of(key)
    layout = replace(plan.layout, intercept=True, has_missing_rows=True)
    source = open_rows(rows, plan.placement)
    frame = sample_and_locate(
        source, layout, survey, key, clip=plan.estimator.search is not None, rounding=rounding
    ).located.basis

    codes = tuple(xp.maximum(own, 0) for own in main_first(plan, codes))
    order, sizes = sorting(codes[0]), main_first(plan, plan.absorbed)
    factors = tuple(
        Factor(xp.take(own, order), size) for own, size in zip(codes, sizes, strict=True)
    )
    # Each block has a sum for every level of the other factors.
    factors[0].divide(4 * sum(sizes[1:]))
    counts = source.map(lambda block: _counts(as_floats(block.rows, layout)))
    counts = xp.take(counts, order, axis=-1)[:, None, :]
    copies = xp.astype(counts > 0, counts.dtype) if layout.case_weights else counts
    singletons = find_singletons(factors, copies)
    alone = singletons.turn > 0
    counts, copies = xp.where(alone, 0.0, counts), xp.where(alone, 0.0, copies)
    survey = _without(survey, alone, counts)
    structure = find_structure(as_given(plan, factors), counts[:, 0, :] > 0, counts)

    working = functools.partial(_working_rows, rows, frame, layout)
    series, root, y_levels, weights = over_blocks(factors, working, order, counts, copies)[0]
    columns, y = series[:, :-1, :], series[:, -1:, :]
    swept = fit_series(factors, columns, weights)
    within = less(factors, columns, swept.coef)
    basis = _basis(frame, factors, columns, within, weights)

    rank = (xp.sum(xp.astype(~basis.aliased, y.dtype), axis=-1) + xp.sum(structure.free, axis=-1))[
        :, None
    ]
    main_levels = structure.levels[:, _main_place(plan), None]
    per_row = Slopes(product(basis.whiten, within)), y, counts, copies, root
    panel = Panel(factors, *per_row, basis, xp.sum(copies, axis=-1) - rank, rank - main_levels)
    found = order, survey, singletons, structure, frame.centre[:, 1:], frame.y_centre, y_levels
    return Prepared(panel, *found, series, swept.coef, weights, xp.any(swept.unfinished, axis=-1))
