"""Weighted least squares on factors and slopes, in memory that is linear in the rows.

The first term is the factor with the most levels, whose equations are solved exactly by weighted
means. The others are found by conjugate gradients, each step of which takes one sum and one look-up
for each factor. Alternating between factors takes about the square of their number of steps.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from robust_xp._backends import Array, backend_of, namespace_of
from robust_xp._backends.trees import tree_map
from robust_xp._common.progress import tick
from robust_xp._maths.linalg import product, solve_normal_equations, swap_leading
from robust_xp._panel.factors import Factor, less, over_blocks, ratio, spread_all
from robust_xp._preparation.design import Design

_MOST_STEPS = 20_000
"""Levels that are linked in one long chain take about a step for each link."""


class Slopes:
    """The (B or 1, p, n) regressors, as a term like a factor."""

    def __init__(self, z: Array) -> None:
        self.z = z
        self._parts: dict[int, Slopes] = {}

    def spread(self, values: Array) -> Array:
        return product(values, self.z)

    def collect(self, values: Array) -> Array:
        return product(values, namespace_of(values).matrix_transpose(self.z))

    def part(self, rows: slice) -> "Slopes":
        # Kept as a copy, since products with a slice take ten times as long.
        if rows.start not in self._parts:
            self._parts[rows.start] = Slopes(backend_of(self.z).memory.copy(self.z[..., rows]))
        return self._parts[rows.start]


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


def _own_matrix(term: Term, weights: Array) -> Array:
    """A term's part of A′·weights·A; for a factor, its diagonal."""
    return (
        Design(term.z, weights).gram(weights) if isinstance(term, Slopes) else term.collect(weights)
    )


def _alone(term: Term, matrix: Array) -> Callable[[Array], Array]:
    """What solves a term's own equations, were the others held."""
    if isinstance(term, Slopes):
        return lambda right: solve_normal_equations(matrix, right, trusted=True)
    inverse = ratio(1.0, matrix)
    return lambda right: right * inverse


def _within(terms: Sequence[Term], weights: Array, pull: Array, inverse: Array) -> tuple:
    """The main effects that answer a pull, and what is then left of it for each other term."""
    main, *others = terms
    level = main.collect(pull) * inverse
    left = pull - weights * main.spread(level) if others else pull
    return level, tuple(term.collect(left) for term in others)


def _first_pass(terms: Sequence[Term], weights: Array, pull: Array, guide: Array) -> tuple:
    mass = terms[0].collect(weights)
    inverse = ratio(1.0, mass)
    level, gradient = _within(terms, weights, pull, inverse)
    matrices = tuple(_own_matrix(term, guide) for term in terms[1:])
    return (level, inverse), (_inner([level], [level * mass]), gradient, matrices)


def _inner(left: Sequence[Array], right: Sequence[Array]) -> Array:
    xp = namespace_of(left[0])
    return sum(map(xp.vecdot, left[1:], right[1:]), xp.vecdot(left[0], right[0]))[..., None]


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
    bk = backend_of(pull)
    xp = bk.xp
    others = terms[1:]
    no = xp.zeros_like(size) > 0
    (level, inverse), (explained, gradient, matrices) = over_blocks(
        terms, _first_pass, weights, pull, guide
    )
    if not others:
        return Solved((level,), explained[..., 0], no, no)
    solvers = list(map(_alone, others, matrices))

    def downhill(gradient: tuple[Array, ...]) -> tuple[tuple[Array, ...], Array]:
        found = tuple(solver(own) for solver, own in zip(solvers, gradient, strict=True))
        return found, _inner(found, gradient)

    direction, gain = downhill(gradient)
    enough = bk.eps(pull) ** 1.5 * size[..., None] + share**2 * (gain + explained)

    def step(now: _Search) -> _Search:
        def pulled(own: Sequence[Term], weights: Array, inverse: Array) -> tuple:
            return _within(own, weights, weights * spread_all(own[1:], now.direction), inverse)

        tick()
        own, change = over_blocks(terms, pulled, weights, levels=(inverse,))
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
    bk = backend_of(series)
    xp = bk.xp
    guide = weights if guide is None else guide

    def some(part: Array) -> Solved:
        pull, size = over_blocks(terms, weighted, swap_leading(part), weights, guide)
        return swap_leading(solve(terms, weights, pull, guide, size, share))

    def weighted(_: Sequence[Term], part: Array, weights: Array, guide: Array) -> tuple:
        return weights * part, xp.vecdot(guide * part, part)

    together = max(bk.chunk_elements(series) // (weights.shape[0] * series.shape[-1]), 1)
    found = bk.map_chunks(some, swap_leading(series), together)
    return swap_leading(found)


def without_effects(
    factors: Sequence[Factor], series: Array, weights: Array, guide: Array
) -> Array:
    """The residuals of `fit_series`, accurate beside their own size however large the effects."""
    bk = backend_of(series)
    xp = bk.xp

    def swept(values: Array) -> Array:
        return less(
            factors, values, fit_series(factors, values, weights, guide, bk.eps(series) ** 0.5).coef
        )

    def squares(_: Sequence[Factor], guide: Array, *both: Array) -> tuple:
        return (), tuple(xp.vecdot(guide * values, values) for values in both)

    left = swept(series)
    before, after = over_blocks(factors, squares, guide, series, left)[1]
    return bk.when(after < bk.eps(left) ** 0.25 * before, lambda: swept(left), left, rare=True)
