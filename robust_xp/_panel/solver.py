"""Weighted least squares on factors and slopes, in memory that is linear in the rows.

It solves A′WA·coef = A′·scores, where the columns of A are those of the *terms*: each factor's
dummies, and any regressors. For a plain fit of y, the scores are Wy.

1. The first term is the *main* factor, which has the most levels. Given the other terms, its
   effects are weighted means. Eliminate them.
2. Solve the remaining equations (the Schur complement) by conjugate gradients, preconditioned by
   each term's own block of A′WA. A step takes one sum and one look-up for each factor.
3. Stop when little is left to explain, or when a direction has no positive curvature.

Alternating between the factors would take about the square of this number of steps.

Shapes: B fits of a batch, J series that are solved for together, p regressors, n rows.
"""

from collections.abc import Callable, Sequence
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

from robust_xp._backends import Array, backend_of, namespace_of
from robust_xp._backends.parts.sparse import Columns
from robust_xp._backends.trees import tree_map
from robust_xp._common.progress import tick
from robust_xp._maths.linalg import product, solve_normal_equations, swap_leading
from robust_xp._panel.factors import Factor, minus_terms, over_blocks, ratio, spread_all
from robust_xp._preparation.design import Design

_FIRST_STEPS = 30
_PLAIN_STEPS = 100
_MOST_STEPS = 20_000
"""Levels that are linked in one long chain take about a step for each link."""


class Slopes:
    """The (B or 1, p, n) regressors, as a term like a factor."""

    def __init__(self, z: Array) -> None:
        self.z = z
        self._parts: dict[int, Slopes] = {}

    def spread(self, values: Array) -> Array:
        """Z·values: from (B, J, p) to (B, J, n)."""
        return product(values, self.z)

    def collect(self, values: Array) -> Array:
        """Z′·values: from (B, J, n) to (B, J, p)."""
        return product(values, namespace_of(values).matrix_transpose(self.z))

    def part(self, rows: slice) -> "Slopes":
        # Kept as a copy, since products with a slice take ten times as long.
        if rows.start not in self._parts:
            self._parts[rows.start] = Slopes(backend_of(self.z).memory.copy(self.z[..., rows]))
        return self._parts[rows.start]


Term = Factor | Slopes


class LinearFit(NamedTuple):
    coef: tuple[Array, ...]  # For each term, (B, J, its size)
    explained: Array  # (B, J): the explained sum of squares, coef′·A′·scores
    indefinite: Array  # (B, J): whether negative weights left the equations without a minimum
    unfinished: Array  # (B, J): whether the steps ran out


class _Iterate(NamedTuple):
    """The state of the conjugate gradients. Numbers and flags are (B, J, 1)."""

    coef: tuple[Array, ...]  # For each term
    explained: Array
    residual: tuple[Array, ...]  # Of the equations of each term but the main one
    direction: tuple[Array, ...]  # For those terms too
    residual_norm: Array  # r′M⁻¹r for the preconditioner M: about what is left to explain
    running: Array
    indefinite: Array
    steps: int  # On the host, unless JAX traces it


_Preconditioner = Callable[[tuple[Array, ...]], tuple[Array, ...]]


class _Method(NamedTuple):
    product: Callable[[tuple[Array, ...]], tuple[Array, tuple[Array, ...]]]
    precondition: _Preconditioner
    tolerance: Array


def _inner(left: Sequence[Array], right: Sequence[Array]) -> Array:
    """(B, J, 1): the inner product of two vectors that have a part for each term."""
    xp = namespace_of(left[0])
    return sum(map(xp.vecdot, left[1:], right[1:]), xp.vecdot(left[0], right[0]))[..., None]


def _own_block(term: Term, weights: Array) -> Array:
    """A term's diagonal block of A′WA. For a factor that is diagonal, and given as a vector."""
    if isinstance(term, Slopes):
        return Design(columns=term.z, y=weights).gram(weights)
    return term.collect(weights)


def _block_solver(term: Term, block: Array) -> Callable[[Array], Array]:
    """Multiplication by the inverse of the term's `_own_block`."""
    if isinstance(term, Slopes):
        return lambda right: solve_normal_equations(block, right, trusted=True)
    inverse = ratio(1.0, block)
    return lambda right: right * inverse


def _eliminate_main(
    terms: Sequence[Term], weights: Array, scores: Array, inverse_weight: Array
) -> tuple[Array, tuple[Array, ...]]:
    """Step 1: the main effects for these scores, and the right sides left for the other terms.

    `inverse_weight` is one over the total weight of each main level.
    """
    main, *others = terms
    effects = main.collect(scores) * inverse_weight
    remaining = scores - weights * main.spread(effects) if others else scores
    return effects, tuple(term.collect(remaining) for term in others)


class _MainLevels(NamedTuple):
    """What the first pass finds for each main level."""

    effects: Array  # With all other coefficients at zero
    inverse_weight: Array


class _FirstSums(NamedTuple):
    """What the first pass adds up over all rows."""

    explained: Array  # By the main effects alone
    residual: tuple[Array, ...]  # For each other term
    blocks: tuple[Array, ...]  # For each other term, of the preconditioner


def _first_pass(
    terms: Sequence[Term], weights: Array, scores: Array, positive_weights: Array
) -> tuple[_MainLevels, _FirstSums]:
    total_weight = terms[0].collect(weights)
    inverse_weight = ratio(1.0, total_weight)
    effects, residual = _eliminate_main(terms, weights, scores, inverse_weight)
    sums = _FirstSums(
        explained=_inner([effects], [effects * total_weight]),
        residual=residual,
        blocks=tuple(_own_block(term, positive_weights) for term in terms[1:]),
    )
    return _MainLevels(effects=effects, inverse_weight=inverse_weight), sums


def _schur_product(
    terms: Sequence[Term], weights: Array, inverse_weight: Array, direction: tuple[Array, ...]
) -> tuple[Array, tuple[Array, ...]]:
    """How far the main effects fall along a direction, and the reduced matrix times it."""

    def of_block(terms: Sequence[Term], weights: Array, inverse_weight: Array) -> tuple:
        scores = weights * spread_all(terms[1:], direction)
        return _eliminate_main(terms, weights, scores, inverse_weight)

    return over_blocks(terms, of_block, weights, levels=(inverse_weight,))


def _through_links(
    terms: Sequence[Any], weights: Array, wanted: Array, solvers: Sequence[Callable]
) -> _Preconditioner:
    """Step 4's preconditioner, for all `terms` but the regressors, which keep their own block."""
    bk = backend_of(weights)
    columns = [
        Columns(codes=term.codes, size=term.size, values=getattr(term, "variable", None))
        for term in terms
    ]
    inverse = bk.sparse.schur_inverse(columns, weights, wanted[..., 0])
    edges = list(pairwise(accumulate((term.size for term in terms[1:]), initial=0)))
    count = len(edges)

    def precondition(residual: tuple[Array, ...]) -> tuple[Array, ...]:
        solved = inverse(bk.xp.concat(residual[:count], axis=-1))
        rest = (own(part) for own, part in zip(solvers[count:], residual[count:], strict=True))
        return (*(solved[..., start:stop] for start, stop in edges), *rest)

    return precondition


def _advance(method: _Method, start: _Iterate, until: int) -> _Iterate:
    """Take steps of conjugate gradients, up to number `until`."""
    bk = backend_of(start.explained)
    xp = bk.xp

    def step(now: _Iterate) -> _Iterate:
        tick()
        main_fall, change = method.product(now.direction)
        curvature = _inner(now.direction, change)
        # Along a direction that changes no fitted value there are only rounding errors.
        running = now.running & (curvature > bk.eps(curvature) * now.residual_norm)
        alpha = xp.where(running, ratio(now.residual_norm, curvature), 0.0)
        residual = tree_map(lambda r, q: r - alpha * q, now.residual, change)
        steepest = method.precondition(residual)
        norm = _inner(steepest, residual)
        beta = xp.where(running, ratio(norm, now.residual_norm), 0.0)
        return _Iterate(
            coef=tree_map(lambda c, d: c + alpha * d, now.coef, (-main_fall, *now.direction)),
            explained=now.explained + alpha * now.residual_norm,
            residual=residual,
            direction=tree_map(lambda s, d: s + beta * d, steepest, now.direction),
            residual_norm=norm,
            running=running & (norm > method.tolerance),
            indefinite=now.indefinite | (now.running & (curvature < 0)),
            steps=now.steps + 1,
        )

    return bk.loop(lambda now: now.running & (now.steps < until), step, start)


def _while_promising(method: _Method, start: _Iterate) -> tuple[_Iterate, Array | None]:
    """Steps 2 and 3, for each series that will soon finish. With flags of the others, if any."""
    now = _advance(method, start, _FIRST_STEPS)
    if now.steps < _FIRST_STEPS:
        return now, None
    gained, needed = (ratio(own, start.residual_norm) for own in (now.residual_norm, method.tolerance))
    promising = gained <= needed ** (_FIRST_STEPS / _PLAIN_STEPS)
    last = _advance(method, now._replace(running=now.running & promising), _PLAIN_STEPS)
    slow = last.running | (now.running & ~promising)
    return last, slow if backend_of(slow).maybe(slow) else None


def solve(
    terms: Sequence[Term],
    weights: Array,
    scores: Array,
    positive_weights: Array,
    total_squares: Array,
    share: Array | float = 0.0,
) -> LinearFit:
    """Solve A′·weights·A·coef = A′·scores, for (B, 1, n) weights and (B, J, n) scores.

    Some `weights` may be negative, as in a Newton step. The `positive_weights` are roughly the same
    but never negative, and give the preconditioner. The steps end when the error of the fit is
    about this `share` of its size, or is rounding beside `total_squares`: the (B, J) weighted sums
    of squares of the series.
    """
    bk = backend_of(scores)
    xp = bk.xp
    all_false = xp.zeros_like(total_squares) > 0
    main, sums = over_blocks(terms, _first_pass, weights, scores, positive_weights)
    if len(terms) == 1:
        return LinearFit(
            coef=(main.effects,),
            explained=sums.explained[..., 0],
            indefinite=all_false,
            unfinished=all_false,
        )
    solvers = list(map(_block_solver, terms[1:], sums.blocks))

    def by_own_blocks(residual: tuple[Array, ...]) -> tuple[Array, ...]:
        return tuple(solver(part) for solver, part in zip(solvers, residual, strict=True))

    def product_with(direction: tuple[Array, ...]) -> tuple[Array, tuple[Array, ...]]:
        return _schur_product(terms, weights, main.inverse_weight, direction)

    rounding = bk.eps(scores) ** 1.5 * total_squares[..., None]

    def begin(
        precondition: _Preconditioner,
        coef: tuple[Array, ...],
        explained: Array,
        residual: tuple[Array, ...],
    ) -> tuple[_Method, _Iterate]:
        direction = precondition(residual)
        norm = _inner(direction, residual)
        tolerance = rounding + share**2 * (norm + explained)
        start = _Iterate(
            coef=coef,
            explained=explained,
            residual=residual,
            direction=direction,
            residual_norm=norm,
            running=norm > tolerance,
            indefinite=all_false[..., None],
            steps=0,
        )
        return _Method(product=product_with, precondition=precondition, tolerance=tolerance), start

    zeros = (main.effects, *map(xp.zeros_like, sums.residual))
    plain, start = begin(by_own_blocks, zeros, sums.explained, sums.residual)
    n_sparse = sum(not isinstance(term, Slopes) for term in terms)
    if n_sparse == 1 or not bk.sparse.available:
        last = _advance(plain, start, _MOST_STEPS)
    else:
        last, slow = _while_promising(plain, start)
        if slow is not None:
            linked = _through_links(terms[:n_sparse], positive_weights, slow, solvers)
            method, again = begin(linked, last.coef, last.explained, last.residual)
            again = again._replace(running=again.running & slow, indefinite=last.indefinite)
            last = _advance(method, again, _MOST_STEPS)
    return LinearFit(
        coef=last.coef,
        explained=last.explained[..., 0],
        indefinite=last.indefinite[..., 0],
        unfinished=last.running[..., 0],
    )


def fit_series(
    terms: Sequence[Term],
    series: Array,
    weights: Array,
    positive_weights: Array | None = None,
    share: Array | float = 0.0,
) -> LinearFit:
    """The least-squares fit of each of (B, J, n) series, a few at a time to bound the memory.

    `positive_weights` and `share` are as for `solve`. The first are by default the `weights`.
    """
    bk = backend_of(series)
    positive = weights if positive_weights is None else positive_weights

    def weighted(_: Sequence[Term], part: Array, weights: Array, positive: Array) -> tuple:
        return weights * part, bk.xp.vecdot(positive * part, part)

    def fit_chunk(part: Array) -> LinearFit:
        scores, total_squares = over_blocks(terms, weighted, swap_leading(part), weights, positive)
        return swap_leading(solve(terms, weights, scores, positive, total_squares, share))

    at_once = max(bk.chunk_elements(series) // (weights.shape[0] * series.shape[-1]), 1)
    return swap_leading(bk.map_chunks(fit_chunk, swap_leading(series), at_once))


def without_effects(
    factors: Sequence[Factor], series: Array, weights: Array, positive_weights: Array
) -> Array:
    """The residuals of `fit_series`, accurate beside their own size however large the effects."""
    bk = backend_of(series)

    def residuals_of(values: Array) -> Array:
        fit = fit_series(factors, values, weights, positive_weights, share=bk.eps(series) ** 0.5)
        return minus_terms(factors, values, fit.coef)

    def squares(_: Sequence[Factor], weights: Array, *both: Array) -> tuple:
        return (), tuple(bk.xp.vecdot(weights * values, values) for values in both)

    residuals = residuals_of(series)
    _, (before, after) = over_blocks(factors, squares, positive_weights, series, residuals)
    # The error of a fit is relative to the effects. Where they were nearly all, fit once more.
    nearly_all = after < bk.eps(residuals) ** 0.25 * before
    return bk.when(nearly_all, lambda: residuals_of(residuals), residuals, rare=True)
