"""Weighted least squares on factors and slopes, in memory that is linear in the rows.

It solves A′WA·coef = A′·scores, where the columns of A are those of the *terms*: each factor's
dummies, and any regressors. For a plain fit of y, the scores are Wy.

1. The first term is the *main* factor, which has the most levels. Given the other terms, its
   effects are weighted means. Eliminate them.
2. Solve the remaining equations (the Schur complement) by conjugate gradients, preconditioned by
   each term's own block of A′WA. A step takes one sum and one look-up for each factor.
3. Stop when little is left to explain, or when a direction has no positive curvature.
4. Where levels are weakly linked, as in a chain, step 2 would take a step for each link. So if its
   progress is slow, start again, preconditioned by a sparse factorisation for all factors together.

Alternating between the factors would take about the square of step 2's number of steps.

Shapes: B fits of a batch, J series that are solved for together, p regressors, n rows.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

from robust_xp._backends import Array, backend_of, namespace_of
from robust_xp._backends.trees import tree_map
from robust_xp._maths.linalg import product, solve_normal_equations, swap_leading
from robust_xp._panel.conjugate_gradients import Iterate, Method, advance, advance_while_fast, inner
from robust_xp._panel.factors import minus_terms, over_blocks, ratio, spread_all
from robust_xp._panel.preconditioner import by_own_blocks, through_links
from robust_xp._panel.varying import Absorbed, weight_of_levels
from robust_xp._preparation.design import Design

_MOST_STEPS = 20_000
"""Enough for a long chain of levels, even on a backend that cannot take step 4."""
_FEW_LEVELS = 200
"""Step 2 takes about a step for each at the worst, and so few cost less than step 4 would."""


class Slopes:
    """The (B or 1, p, n) regressors, as a term like a factor."""

    def __init__(self, z: Array) -> None:
        self.z = z
        self.size = z.shape[1]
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


Term = Absorbed | Slopes


class LinearFit(NamedTuple):
    coef: tuple[Array, ...]  # For each term, (B, J, its size)
    explained: Array  # (B, J): the explained sum of squares, coef′·A′·scores
    indefinite: Array  # (B, J): whether negative weights left the equations without a minimum
    unfinished: Array  # (B, J): whether the steps ran out


def _own_block(term: Term, weights: Array) -> Array:
    """A term's diagonal block of A′WA. For a factor that is diagonal, and given as a vector."""
    if isinstance(term, Slopes):
        return Design(columns=term.z, y=weights).gram(weights)
    return weight_of_levels(term, weights)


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
        explained=inner([effects], [effects * total_weight]),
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


def _with_levels(terms: Sequence[Term]) -> list[Absorbed]:
    """All but the regressors, which come last."""
    return [term for term in terms if not isinstance(term, Slopes)]


def _begin(
    terms: Sequence[Term],
    weights: Array,
    scores: Array,
    positive_weights: Array,
    rounding: Array,
    share: Array | float,
    slow: Array | None = None,
) -> tuple[Method, Iterate]:
    """Step 1, and the start of step 2; or of step 4, for the (B, J, 1) series that are `slow`."""
    xp = namespace_of(scores)
    main, sums = over_blocks(terms, _first_pass, weights, scores, positive_weights)
    solvers = list(map(_block_solver, terms[1:], sums.blocks))
    if slow is None:
        precondition = by_own_blocks(solvers)
    else:
        linked = _with_levels(terms)
        regressors = by_own_blocks(solvers[len(linked) - 1 :])
        # A single row may be all that links two levels, so its own curvature must be taken.
        precondition = through_links(linked, xp.abs(weights), slow[..., 0], regressors)
    direction = precondition(sums.residual)
    norm = inner(direction, sums.residual)
    method = Method(
        product=functools.partial(_schur_product, terms, weights, main.inverse_weight),
        precondition=precondition,
        tolerance=rounding + share**2 * (norm + sums.explained),
    )
    running = norm > method.tolerance
    return method, Iterate(
        coef=(main.effects, *map(xp.zeros_like, direction)),
        explained=sums.explained,
        residual=sums.residual,
        direction=direction,
        residual_norm=norm,
        running=running if slow is None else running & slow,
        indefinite=xp.zeros_like(running),
        steps=0,
    )


def _as_fit(last: Iterate) -> LinearFit:
    return LinearFit(
        coef=last.coef,
        explained=last.explained[..., 0],
        indefinite=last.indefinite[..., 0],
        unfinished=last.running[..., 0],
    )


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
    but never negative, and precondition step 2. The steps end when the error of the fit is
    about this `share` of its size, or is rounding beside `total_squares`: the (B, J) weighted sums
    of squares of the series.
    """
    bk = backend_of(scores)
    if len(terms) == 1:
        main, sums = over_blocks(terms, _first_pass, weights, scores, positive_weights)
        all_false = bk.xp.zeros_like(total_squares) > 0
        return LinearFit(
            coef=(main.effects,),
            explained=sums.explained[..., 0],
            indefinite=all_false,
            unfinished=all_false,
        )
    rounding = bk.eps(scores) ** 1.5 * total_squares[..., None]
    method, start = _begin(terms, weights, scores, positive_weights, rounding, share)
    n_levels = sum(term.size for term in _with_levels(terms[1:]))
    if n_levels <= _FEW_LEVELS or not bk.sparse.available:
        return _as_fit(advance(method, start, _MOST_STEPS))
    last, slow = advance_while_fast(method, start)
    if slow is None:
        return _as_fit(last)

    # Along a chain, effects are far larger than their differences, which float32 would lose.
    wide_type = bk.memory.default_float(scores)

    def widened(values: Array) -> Array:
        return bk.xp.astype(values, wide_type, copy=False)

    terms = [Slopes(widened(term.z)) if isinstance(term, Slopes) else term for term in terms]
    weights, scores, positive_weights = map(widened, (weights, scores, positive_weights))
    method, start = _begin(terms, weights, scores, positive_weights, rounding, share, slow)
    again = advance(method, start, _MOST_STEPS)
    plain = _as_fit(last)
    linked = tree_map(lambda new, old: bk.xp.astype(new, old.dtype), _as_fit(again), plain)
    return bk.choose(slow[..., 0], linked, plain)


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
    factors: Sequence[Absorbed], series: Array, weights: Array, positive_weights: Array
) -> Array:
    """The residuals of `fit_series`, accurate beside their own size however large the effects."""
    bk = backend_of(series)

    def residuals_of(values: Array) -> Array:
        fit = fit_series(factors, values, weights, positive_weights, share=bk.eps(series) ** 0.5)
        return minus_terms(factors, values, fit.coef)

    def squares(_: Sequence[Absorbed], weights: Array, *both: Array) -> tuple:
        return (), tuple(bk.xp.vecdot(weights * values, values) for values in both)

    residuals = residuals_of(series)
    _, (before, after) = over_blocks(factors, squares, positive_weights, series, residuals)
    # The error of a fit is relative to the effects. Where they were nearly all, fit once more.
    nearly_all = after < bk.eps(residuals) ** 0.25 * before
    return bk.when(nearly_all, lambda: residuals_of(residuals), residuals, rare=True)
