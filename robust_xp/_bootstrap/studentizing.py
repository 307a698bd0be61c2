"""The standard errors of each replicate, for the bootstrap-t.

1. Take the resamples, at their replicates' coefficients and scales, as a batch of final fits.
2. Give each the fit's own kind of covariance. A cluster that was drawn twice counts as two.
3. Do the same for the data themselves. A replicate's errors are the fit's, times the ratio of the
   two. That carries over what the fit allows for besides, such as its absorbed effects.

Shapes: B fits of a batch, T replicates of each, p coefficients.
"""

from collections.abc import Callable
from typing import NamedTuple

from robust_xp._backends import Array, namespace_of
from robust_xp._backends.trees import tree_map
from robust_xp._bootstrap.replicates import Replicates, Resampler
from robust_xp._bootstrap.spread import Spread, lengths, user_directions
from robust_xp._covariance.covariance import CovarianceTask
from robust_xp._covariance.final_fit import FinalFit
from robust_xp._descent.state import Solution
from robust_xp._fitting.plan import Plan
from robust_xp._maths.linalg import swap_leading
from robust_xp._preparation.design import Design
from robust_xp._preparation.problem import Problem
from robust_xp._preparation.stacked import StackedDesign, StackedProblem, as_members
from robust_xp._rows.source import RowSource

_FEWEST_AT_ONCE = 8
"""So many replicates share the preparation of each block of rows, however many rows there are."""


class Errors(NamedTuple):
    of_fit: Spread  # (B, ...)
    of_replicates: Spread  # (B, T, ...); without `directions` where they are those of the fit


class _Estimates(NamedTuple):
    first_coef: Array  # (B, T, p): of the first stage
    coef: Array
    scale: Array  # (B, T)


def _stages(plan: Plan, estimates: _Estimates) -> tuple[Solution, ...]:
    """For B·T members. An S stage matters only to a covariance that allows for its scale."""
    xp, equations = namespace_of(estimates.coef), plan.estimator.equations
    first, last, scale = (as_members(own, *estimates.scale.shape) for own in estimates)
    no = xp.zeros_like(scale, dtype=xp.bool)
    final = Solution(
        coef=last, scale=xp.where(scale > 0, scale, xp.nan), exact=no, not_converged=no, n_iter=no
    )
    if len(equations) > 1 and plan.covariance.allows_for_scale_error(equations[-1]):
        return final._replace(coef=first), final
    return (final,)


def _spread(plan: Plan, problem: Problem, rows: RowSource, estimates: _Estimates) -> Spread:
    """Step 2: (B, T, ...), in units that are the same for all the replicates of a fit."""
    xp, (members, stack, p) = problem.backend.xp, estimates.coef.shape
    stacked, stages = StackedProblem(problem, rows, stack), _stages(plan, estimates)
    equations = plan.estimator.equations[-len(stages) :]
    task = CovarianceTask(
        problem=stacked,
        fit=FinalFit.of(stacked, equations, stages, may_be_exact=False),
        has_errors=~stages[-1].exact[:, 0],
        mm_solution=stages[-1],  # Its weights, which give the leverages, are nearly the same.
    )
    working = plan.covariance.unchecked_matrix(task)
    directions = user_directions(problem.basis)[:, None, ...]
    working = xp.reshape(working, (members, stack, p, p))
    size = lengths(directions, working) * estimates.scale[..., None]
    return Spread(size=size, directions=None, working=working)


class Studentizer:
    def __init__(
        self,
        plan: Plan,
        problem: Problem,
        stages: tuple[Solution, ...],
        stderr: Array,
        *,
        correlated: bool,
    ) -> None:
        """`stderr` is the fit's own. Covariances are kept only if `correlated`."""
        self.plan, self.problem, self.correlated = plan, problem, correlated
        self.fit = _Estimates(
            first_coef=stages[0].coef, coef=stages[-1].coef, scale=stages[-1].scale
        )
        keeps = problem.source.keeps_views
        self.rows = problem.rows.view(
            lambda design: design.with_pair_products() if keeps else design.whitened()
        )
        own = self._of(self.fit, lambda design: StackedDesign.of(design, 1, None))
        self.unit = stderr[:, None, :] / own.size
        self.of_fit = tree_map(lambda values: values[:, 0, ...], own)._replace(
            size=stderr, directions=user_directions(problem.basis) if correlated else None
        )

    def with_fit(self, of_replicates: Spread) -> Errors:
        return Errors(of_fit=self.of_fit, of_replicates=of_replicates)

    def _of(self, estimates: _Estimates, stacked: Callable[[Design], Design]) -> Spread:
        spread = _spread(self.plan, self.problem, self.rows.view(stacked), estimates)
        return spread if self.correlated else spread._replace(working=None)

    def _resampled(self, design: Design, resampler: Resampler, positions: Array) -> Design:
        draw, copies = resampler.draw(design, positions), None
        if self.plan.covariance.groupings or self.plan.layout.case_weights:
            xp, own = design.backend.xp, design.counted(design.ones())
            copies = None if draw.counts is None else draw.counts / xp.where(own > 0, own, 1.0)
        return StackedDesign.of(draw.applied(design, self.fit.coef), positions.shape[0], copies)

    def __call__(self, resampler: Resampler, positions: Array, found: Replicates) -> Spread:
        """In the user's units, for replicates that were `found` in the working coordinates."""
        bk, first_coef = self.problem.backend, found.first_coef
        if first_coef is None:  # The fast method has none, and both stages move much alike.
            first_coef = self.fit.first_coef + (found.coef - self.fit.coef)
        estimates = _Estimates(first_coef=first_coef, coef=found.coef, scale=found.scale)

        def of_chunk(chunk: tuple[Array, _Estimates]) -> Spread:
            own, estimates = chunk
            spread = self._of(
                swap_leading(estimates), lambda design: self._resampled(design, resampler, own)
            )
            return swap_leading(spread._replace(size=spread.size * self.unit))

        members, _, p = found.coef.shape
        elements = members * max(self.problem.source.n, p * p)
        size = max(bk.chunk_elements(positions) // elements, _FEWEST_AT_ONCE)
        return swap_leading(bk.map_chunks(of_chunk, (positions, swap_leading(estimates)), size))
