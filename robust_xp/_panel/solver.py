"""Weighted least squares on factors and slopes, in memory that is linear in the rows.

The first term is the factor with the most levels, whose equations are solved exactly by weighted
means. The others are found by conjugate gradients, each step of which takes one sum and one look-up
for each factor. Alternating between factors takes about the square of their number of steps.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from robust_xp._backends import Array, backend_of
from robust_xp._backends.trees import tree_map
from robust_xp._common.progress import tick
from robust_xp._maths.linalg import product, solve_normal_equations, swap_leading
from robust_xp._panel.factors import Factor, ratio, spread_all
from robust_xp._preparation.design import Design

_MOST_STEPS = 20_000
"""Levels that are linked in one long chain take about a step for each link."""


class Slopes(NamedTuple):
    """The regressors, as a term like a factor."""

    z: Array  # (B or 1, p, n)

    def spread(self, values: Array) -> Array:
        return product(values, self.z)

    def collect(self, values: Array) -> Array:
        return product(values, backend_of(values).transposed(self.z))


Term = Factor | Slopes


class Solved(NamedTuple):
    coef: tuple[Array, ...]  # For each term, (B, J, its size)
    explained: Array  # (B, J): coef′·A′·pull
    indefinite: Array  # Negative weights left the equations without a minimum
    unfinished: Array


class _Search(NamedTuple):
    coef: tuple[Array, ...]
    explained: Array  # (B, J, 1)
    gradient: tuple[Array, ...]  # Of all terms but the first
    direction: tuple[Array, ...]
    gain: Array  # About how far the sum of squares may yet fall
    running: Array
    indefinite: Array
    steps: Array


def _alone(term: Term, weights: Array) -> Callable[[Array], Array]:
    """What solves a term's own equations, were the others held."""
    if isinstance(term, Slopes):
        gram = Design(term.z, weights).gram(weights)
        return lambda right: solve_normal_equations(gram, right, trusted=True)
    inverse = ratio(1.0, term.collect(weights))
    return lambda right: right * inverse


def _inner(left: Sequence[Array], right: Sequence[Array]) -> Array:
    bk = backend_of(left[0])
    return sum(map(bk.dot, left[1:], right[1:]), bk.dot(left[0], right[0]))[..., None]


def solve(
    terms: Sequence[Term],
    weights: Array,
    pull: Array,
    guide: Array,
    size: Array,
    share: float = 0.0,
) -> Solved:
    """Solve A′·weights·A·coef = A′·pull, for (B, 1, n) weights and (B, J, n) pulls.

    Some weights may be negative; those of the `guide` are not, and are roughly the same. The search
    ends when what is left to explain is this `share` of all that can be, or is rounding beside
    `size`: the (B, J) weighted sums of squares of the series.
    """
    bk, (main, *others) = backend_of(pull), terms
    xp, means = bk.xp, _alone(main, weights)
    no = xp.zeros_like(size) > 0

    def within(pull: Array, sums: Array) -> tuple[Array, tuple[Array, ...]]:
        own = means(sums)
        left = pull - weights * main.spread(own) if others else pull
        return own, tuple(term.collect(left) for term in others)

    level, gradient = within(pull, sums := main.collect(pull))
    explained = _inner([level], [sums])
    if not others:
        return Solved((level,), explained[..., 0], no, no)
    solvers = [_alone(term, guide) for term in others]

    def downhill(gradient: tuple[Array, ...]) -> tuple[tuple[Array, ...], Array]:
        found = tuple(solver(own) for solver, own in zip(solvers, gradient, strict=True))
        return found, _inner(found, gradient)

    direction, gain = downhill(gradient)
    enough = bk.eps(pull) ** 1.5 * size[..., None] + share**2 * (gain + explained)

    def step(now: _Search) -> _Search:
        tick()
        pulled = weights * spread_all(others, now.direction)
        own, change = within(pulled, main.collect(pulled))
        curvature = _inner(now.direction, change)
        # Along a direction that changes no fitted value there are only rounding errors.
        running = now.running & (curvature > bk.eps(pull) * now.gain)
        length = xp.where(running, ratio(now.gain, curvature), 0.0)
        coef = tree_map(lambda a, b: a + length * b, now.coef, (-own, *now.direction))
        gradient = tree_map(lambda a, b: a - length * b, now.gradient, change)
        steepest, gain = downhill(gradient)
        carried = xp.where(running, ratio(gain, now.gain), 0.0)
        direction = tree_map(lambda a, b: a + carried * b, steepest, now.direction)
        indefinite = now.indefinite | (now.running & (curvature < 0))
        running = running & (gain > enough)
        explained = now.explained + length * now.gain
        return _Search(
            coef, explained, gradient, direction, gain, running, indefinite, now.steps + 1
        )

    coef, steps = (level, *map(xp.zeros_like, direction)), bk.full((), 0, pull, bk.index_dtype)
    first = _Search(coef, explained, gradient, direction, gain, gain > enough, no[..., None], steps)
    last = bk.loop(lambda now: now.running & (now.steps < _MOST_STEPS), step, first)
    return Solved(last.coef, *(a[..., 0] for a in (last.explained, last.indefinite, last.running)))


def fit_series(
    terms: Sequence[Term], series: Array, weights: Array, guide: Array = None, share: float = 0.0
) -> Solved:
    """The least-squares fit of each of (B, J, n) series, a few at a time to bound the memory."""
    bk, guide = backend_of(series), weights if guide is None else guide

    def some(part: Array) -> Solved:
        part = swap_leading(part)
        found = solve(terms, weights, weights * part, guide, bk.dot(guide * part, part), share)
        return swap_leading(found)

    together = max(bk.chunk_elements(series) // (weights.shape[0] * series.shape[-1]), 1)
    found = bk.map_chunks(some, swap_leading(series), together)
    return swap_leading(found)


def without_effects(
    factors: Sequence[Factor], series: Array, weights: Array, guide: Array
) -> Array:
    """The residuals of `fit_series`, accurate beside their own size however large the effects."""
    bk = backend_of(series)

    def swept(values: Array) -> Array:
        return values - spread_all(factors, fit_series(factors, values, weights, guide).coef)

    left = swept(series)
    before, after = (bk.dot(guide * values, values) for values in (series, left))
    return bk.when(after < bk.eps(left) ** 0.5 * before, lambda: swept(left), left, rare=True)
