"""The wild bootstrap under the null (Cameron, Gelbach and Miller 2008), by linear steps.

1. Fit under the restrictions, at the fit's scale (`restricted.py`).
2. For each replicate, multiply the restricted residuals of each row or cluster by a random v, and
   take one linear step without the restrictions (`unit_scores.py`).
3. Give it Wald's statistic, under the fit's own kind of covariance. Do the same for v = 1,
   which is the data themselves.
4. The p value is the share of all these whose statistic is as large as that last one.

For least squares every step is exact. For other losses the fit's own Wald statistic is not the one
to compare: no linear step varies as much as that does, and the test would reject too often.

Shapes: B fits of a batch, T replicates, p coefficients,
q restrictions, G units that draw a multiplier.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from robust_xp._backends import Array, backend_of, namespace_of
from robust_xp._bootstrap.linearisation import linearise
from robust_xp._bootstrap.replicates import random_signs, replicate_words
from robust_xp._bootstrap.restricted import Restricted, restricted_fit
from robust_xp._bootstrap.study import Members, Shared, Study
from robust_xp._bootstrap.unit_scores import (
    Partialled,
    Studentized,
    UnitScores,
    cluster_scores,
    row_scores,
)
from robust_xp._common.progress import advance
from robust_xp._covariance.covariance import Inverted
from robust_xp._maths import random
from robust_xp._maths.linalg import apply, congruence, swap_leading
from robust_xp._panel.partialling import AbsorbedFit, plain_plan
from robust_xp._preparation.design import Design
from robust_xp._preparation.problem import Problem
from robust_xp._rows.opening import open_rows
from robust_xp._rows.source import HeldBlocks, RowSource

_FEWEST_FOR_SIGNS = 12
"""Fewer units have too few patterns of signs, and draw Webb's six values, ±√½, ±1 and ±√(3/2)."""
_MOST_WITH_EFFECTS_REFITTED = 128
"""Clusters. Each costs a fit of the absorbed effects, and what that changes falls as 1/clusters."""
_SUMS_AT_ONCE = 2**22
"""Elements of the replicates' steps and covariances that one pass adds up."""


class Hypothesis(NamedTuple):
    """What the test needs of each member."""

    contrasts: Array  # (B, q, p), for the centred and scaled columns
    distance: Array  # (B, q): of the estimates from the values, in scales
    n_units: Array  # (B,)
    jackknifed: Array | None
    number: Array | None  # (B,), if each member draws its own multipliers


def multipliers(words: Array, place: Array, few_units: Array, like: Array) -> Array:
    """(B or 1, T, G), for the units at `place`. `few_units` flags the members that have few."""
    bk = backend_of(words)
    xp, bits = bk.xp, random.bits(words, place)
    signs = random_signs(bits, like)
    if not bk.maybe(few_units, wait=False):
        return signs
    sizes = xp.sqrt(0.5 * xp.astype(1 + random.below(bits, 3), like.dtype))
    return xp.where(few_units[:, None, None], signs * sizes, signs)


class _Test(NamedTuple):
    units: RowSource  # Of `UnitScores`
    fit: Restricted
    fixed_shape: Array | None  # (B, q, q), where the covariance is a multiple of that

    def wald(self, distance: Array, products: Array) -> Array:
        """Step 3: (B, T), NaN where the covariance is not definite."""
        bk = backend_of(distance)
        if self.fixed_shape is None:
            solved = bk.linalg.solve(products, distance[..., None])[..., 0]
            return bk.xp.vecdot(distance, solved)
        solved = bk.linalg.solve(self.fixed_shape, bk.xp.matrix_transpose(distance))
        return bk.xp.vecdot(distance, bk.xp.matrix_transpose(solved)) / products[..., 0, 0]


Draw = Callable[[Array, UnitScores], Array]
"""Gives the (B or 1, T, G) multipliers of some units, from the replicates' random words."""


def _in_chunks(work: Callable[..., Array], units: UnitScores, *stacks: Array) -> Array:
    """`work` of (B or 1, T, ·) stacks, for as many replicates at a time as the cache holds."""
    bk = backend_of(units.scores)
    elements = sum(math.prod(way.own[:, 0, ...].shape) for way in units.ways)

    def of_chunk(chunk: tuple[Array, ...]) -> Array:
        return swap_leading(work(*swap_leading(chunk)))

    size = max(bk.chunk_elements(units.scores) // elements, 4)
    return swap_leading(bk.map_chunks(of_chunk, swap_leading(stacks), size))


def _statistics(test: _Test, draw: Draw, words: Array) -> Array:
    """Steps 2 and 3: (B, T), in two passes over the units."""
    xp, fit = namespace_of(words), test.fit

    def scores(units: UnitScores) -> Array:
        table = namespace_of(units.scores).matrix_transpose(units.scores)
        return _in_chunks(lambda words: draw(words, units) @ table, units, words)

    change = test.units.reduce(scores) @ fit.bread

    def products(units: UnitScores) -> Array:
        def of_chunk(words: Array, change: Array) -> Array:
            v = draw(words, units)
            first, *others = (way.products(v, change) for way in units.ways)
            return sum(others, first)

        return _in_chunks(of_chunk, units, words, change)

    return test.wald(change @ xp.matrix_transpose(fit.contrasts), test.units.reduce(products))


def _ones(_: Array, units: UnitScores) -> Array:
    return namespace_of(units.scores).ones_like(units.scores[:1, :1, :])


def _partialling(fit: AbsorbedFit) -> Partialled:
    panel = fit.prepared.panel
    return lambda series: panel.times_sqrt_weights(
        fit.partialled(panel.over_sqrt_weights(series), Inverted.CURVATURE)
    )


def _effective_rows(problem: Problem, fit: Restricted) -> Array:
    """(B,): (Σγ)²/Σγ², where γ is a row's part in the variance of the restrictions."""
    loadings = fit.contrasts @ fit.bread

    def sums(design: Design) -> tuple[Array, Array]:
        xp, weight = design.backend.xp, design.counted(fit.weighed(design)[1].gram_weight)
        part = weight[:, 0, :] * xp.sum(design.fitted(loadings) ** 2, axis=1)
        return xp.sum(part, axis=-1), xp.vecdot(part, part)

    total, squares = problem.rows.reduce(sums)
    return total**2 / squares


class Tested(NamedTuple):
    pvalue: Array  # (B,)
    effective_rows: Array | None  # (B,); for clusters, the fit has a count of its own


class _Rows(NamedTuple):
    problem: Problem
    partialled: Partialled | None = None
    shrinkage: Any = 1.0
    """(B, 1): how many times too small absorbed effects that are held leave the replicates."""


@dataclass(frozen=True, kw_only=True)
class NullTest(Study):
    def _rows(self, members: Members, shared: Shared) -> _Rows:
        plan, fit, groupings = self.plan, members.fit, self.plan.covariance.groupings
        if not plan.absorbed:
            source = open_rows(members.rows, plan.placement)
            return _Rows(problem=Problem(source, plan.layout, fit.basis, fit.total_count))
        at_fit = self.panel_at_fit(members, shared, groupings)
        if 0 < sum(groupings) <= _MOST_WITH_EFFECTS_REFITTED:
            return _Rows(problem=at_fit.problem, partialled=_partialling(at_fit.absorbed))
        return _Rows(problem=at_fit.problem, shrinkage=at_fit.inflation[..., 0] ** 2)

    def _test(self, rows: _Rows, members: Members) -> _Test:
        """Step 1."""
        problem, own, covariance = rows.problem, members.own, self.plan.covariance
        bk, estimator = problem.backend, plain_plan(self.plan).estimator
        xp, linear = bk.xp, linearise(estimator, problem, members.fit.stages[-1:])
        contrasts = own.contrasts @ xp.matrix_transpose(problem.basis.whiten)
        # The same hypothesis, in restrictions whose estimates are uncorrelated under W⁻¹
        mixing = bk.linalg.inverse_root(congruence(contrasts, linear.bread))
        restricted = restricted_fit(
            problem, linear, mixing @ contrasts, apply(mixing, own.distance)
        )
        fit = Studentized(restricted=restricted, covariance=covariance, jackknifed=own.jackknifed)
        units: RowSource
        if covariance.groupings:
            units = HeldBlocks([cluster_scores(problem, fit, rows.partialled)], 1, bk)
        else:
            units = problem.rows.view(functools.partial(row_scores, fit=fit))
        shape = (
            None if covariance.is_sandwich else congruence(restricted.contrasts, restricted.bread)
        )
        return _Test(units=units, fit=restricted, fixed_shape=shape)

    def of_members(self, members: Members, shared: Shared) -> Tested:
        bk, own, rows = backend_of(shared.key), members.own, self._rows(members, shared)
        xp, test, key = bk.xp, self._test(rows, members), random.streams(shared.key)
        count, q, p = own.contrasts.shape

        few_units = own.n_units < _FEWEST_FOR_SIGNS

        def draw(words: Array, units: UnitScores) -> Array:
            return multipliers(words, units.place, few_units, units.scores)

        def of_chunk(numbers: Array) -> Array:
            words = replicate_words(key, numbers, own.number)
            advance(numbers.shape[0] * count)
            return swap_leading(_statistics(test, draw, words))

        size = max(_SUMS_AT_ONCE // (count * max(p, q * q)), 1)
        replicated = swap_leading(bk.map_chunks(of_chunk, shared.numbers, size))
        observed = _statistics(test, _ones, key[None, :1, None]) / rows.shrinkage
        # If all units draw the same v, the statistic is that of the data but for rounding.
        as_large = replicated >= observed * (1 - bk.eps(observed) ** 0.5)
        n_as_large, n_defined = (
            xp.sum(xp.astype(flags, observed.dtype), axis=-1)
            for flags in (as_large, ~xp.isnan(replicated))
        )
        return Tested(
            pvalue=xp.where(xp.isnan(observed[:, 0]), xp.nan, (1 + n_as_large) / (1 + n_defined)),
            effective_rows=None
            if self.plan.covariance.groupings
            else _effective_rows(rows.problem, test.fit),
        )
