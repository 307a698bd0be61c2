"""Descend to a root of Σψ(u)z = 0, for a whole stack at once, one pass a step.

Each step solves with a blend of two curvatures. `mix` = 1 is reweighted least squares, which
always descends but slowly; `mix` = 0 is Newton's method. The blend moves towards Newton while the
objective falls, and a step that raises it is taken back.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from .._backends import Array, backend_of
from .._backends.rows import RowSource
from .._kernels.basis import Basis
from .._kernels.design import Design, standardise
from .._kernels.linalg import choose, ridged
from .._kernels.losses import Loss, row_rho, row_terms
from .._kernels.scales import newton_factor

_REUSE_FROM_ROWS = 5000
"""On more rows the Gram matrix is most of a pass, so short steps share one."""

_PATIENCE = 200
"""Steps of plain alternation after which a swinging scale is taken to be in a cycle."""

_GRAINS = 100
"""Sums over the rows and the solve can raise one residual's rounding error this many times."""

_IDLE_STEPS = 20
"""So many tiny steps, none shorter than an earlier one, are rounding errors and no progress."""

Rescale = Callable[[RowSource, Array, Array, Array], Array]
"""From the rows, the coefficients, the last scale and its floor, to the new scale."""


@dataclass(frozen=True, eq=False)
class Objective:
    """Σρ(r/s), with s held fixed unless a `target` or a `rescale` rule moves it."""

    loss: Loss
    tol: float
    max_iter: int
    radius: float
    """Reweighting is used alone until its steps are this short, in scales."""
    target: Array | None = None
    """(B, 1 or T): s solves Σρ(r/s) = target as the descent goes, as in S-estimation."""
    rescale: Rescale | None = None
    """s is estimated anew before each step, as in M-estimation."""
    wary: bool = False
    """Bold steps must shrink, or reweighting resumes: with `rescale` they can miss a root."""
    race: bool = False
    """Only the least scale of a member matters, so descents that cannot reach it may stop."""


class Descent(NamedTuple):
    """The state of each of (B, T) descents."""

    coef: Array  # (B, T, p)
    scale: Array
    running: Array
    exact: Array  # The scale has reached the floor of rounding.
    n_iter: Array
    between: Array  # Σψ(u)u over Σw, which only rows between the plane and rejection add to
    value: Array  # Σρ at the last point accepted
    anchor: Array  # (B, T, p): that point
    anchor_scale: Array
    risky: Array  # The step from there was not plain reweighting.
    mix: Array
    radius: Array  # As the objective's, once bold steps have failed a wary descent
    last_size: Array
    last_gap: Array
    least: Array  # The shortest step so far
    least_at: Array  # and its iteration
    pace: Array  # The share of a rule's change of scale that is taken; for S, its limit.
    curvature: Array  # (B, T, p, p), per unit of weight
    reuse: Array  # The curvature is still good for the next step.


class _Sums(NamedTuple):
    rho: Array
    rho_before: Array  # At the scale that the last step was taken with
    weight: Array
    psi_u: Array  # Only where the scale is solved for
    gradient: Array
    curvature: Array


def begin(coef: Array, scale: Array, running: Array, mix: float) -> Descent:
    bk = backend_of(coef)
    xp, shape, p = bk.xp, coef.shape[:2], coef.shape[-1]
    zero = bk.full(shape, 0.0, coef)
    no, infinite, n_iter = zero > 0, zero + xp.inf, bk.full(shape, 0, coef, bk.index_dtype)
    return Descent(
        coef=coef,
        scale=scale + zero,
        running=running | no,
        exact=no,
        n_iter=n_iter,
        between=infinite,
        value=infinite,
        anchor=coef,
        anchor_scale=scale + zero,
        risky=no,
        mix=zero + mix,
        radius=infinite,
        last_size=infinite,
        last_gap=zero,
        least=infinite,
        least_at=n_iter,
        pace=zero + 1,
        curvature=xp.broadcast_to(bk.eye(p, coef), (*shape, p, p)),
        reuse=no,
    )


def _evaluate(
    design: Design,
    loss: Loss,
    coef: Array,
    scale: Array,
    before: Array | None,
    mix: Array,
    solving: bool,
    fresh: Any,
    blank: Array,
) -> _Sums:
    bk = backend_of(coef)
    residuals = design.residuals(coef)
    u = standardise(residuals, scale)
    rho, weight, slope = row_terms(loss, u, design.damping)
    value = earlier = design.total(rho)
    if before is not None:
        earlier = design.total(row_rho(loss, standardise(residuals, before), design.damping))
    curvature = bk.when(
        fresh, lambda: design.gram(design.counted(slope + mix[..., None] * (weight - slope))), blank
    )
    counted = design.counted(weight)
    psi = counted * u
    psi_u = bk.dot(psi, u) if solving else None
    return _Sums(value, earlier, bk.total(counted), psi_u, design.project(psi), curvature)


def _solve(sums: _Sums, metric: Array, state: Descent, thrifty: bool) -> tuple[Array, Array, Array]:
    """The step in scales, its length per unit of weight, and the curvature likewise."""
    bk = backend_of(metric)
    eps = bk.eps(metric)
    weight = bk.at_least(sums.weight, eps**4)[..., None]
    curvature, gradient = sums.curvature / weight[..., None], sums.gradient / weight
    if thrifty:
        curvature = choose(state.reuse, state.curvature, curvature)
    # The floor holds still any direction that no row with weight determines.
    step = bk.solve(ridged(curvature, eps**0.7 * metric), gradient[..., None])[..., 0]
    return step, bk.xp.sqrt(bk.xp.abs(bk.dot(step, gradient))), curvature


def _follow_rule(
    rows: RowSource, rescale: Rescale, state: Descent, floor: Array, objective: Objective
) -> Descent:
    """Move the scale to the rule's, or part of the way once it has been seen to oscillate."""
    bk = backend_of(floor)
    xp = bk.xp
    wanted = rescale(rows, state.coef, state.scale, floor)
    exact = wanted <= floor
    wanted = xp.maximum(wanted, floor)
    gap = xp.where(state.n_iter == 0, 0.0, xp.log(wanted / state.scale))
    swinging = (gap * state.last_gap < 0) & (xp.abs(gap) > 0.7 * xp.abs(state.last_gap))
    late = state.n_iter > _PATIENCE
    if not objective.wary:
        late = late | (state.last_size < objective.radius)
    pace = bk.clip(
        state.pace * xp.where(swinging & late, 0.5, 1.05 * xp.ones_like(gap)), 1 / 64, 1.0
    )
    scale = wanted * xp.exp((pace - 1) * gap)
    return state._replace(scale=scale, exact=exact, last_gap=gap, pace=pace)


def _solve_scale(
    state: Descent, sums: _Sums, target: Array, gain: Array, floor: Array
) -> tuple[Descent, Array]:
    """One Newton step on the scale equation, and whether it is near enough solved to move on."""
    bk = backend_of(floor)
    xp = bk.xp
    reach = 2 * state.pace
    near = xp.abs(sums.rho - target) <= 0.25 * sums.psi_u + 4 * bk.eps(floor) * target
    # The step in the coefficients will lower Σρ by about `gain`.
    rho = sums.rho - xp.where(near, xp.minimum(gain, 0.25 * sums.psi_u), 0.0)
    factor = newton_factor(rho, sums.psi_u, target, reach)
    wanted = state.scale * factor
    exact = (wanted <= floor) & (state.scale <= 2 * floor)
    scale = xp.maximum(wanted, floor)
    pace = xp.where(factor >= 0.99 * reach, bk.at_most(reach * state.pace, 1e6), 1.0)
    gap = xp.log(scale / state.scale)
    return state._replace(scale=scale, exact=exact, last_gap=gap, pace=pace), near | exact


def _converged(
    objective: Objective, state: Descent, size: Array, gap: Array, grain: Array
) -> Array:
    """Whether what is left to go is within the tolerance, or within the `grain` of rounding."""
    bk = backend_of(size)
    xp, eps = bk.xp, bk.eps(size)
    change = xp.maximum(size, gap)
    rate = xp.maximum(change / state.last_size, xp.maximum(0.99 * state.mix, change))
    if objective.rescale is not None:
        rate = bk.at_least(rate, 0.5)  # The scale follows a step behind.
    else:
        gap = 0.1 * gap
    close = (rate < 1) & (xp.maximum(size * rate / (1 - rate), gap) < objective.tol)
    # One step that fails to shrink shows rounding only near the grain. Further from it, scale and
    # coefficients may just be swinging on their way in.
    noisy = (change < _GRAINS * grain) & (change >= state.last_size) & (state.last_size > 0)
    stalled = (change < 0.5 * eps**0.5) & (noisy | (state.n_iter - state.least_at > _IDLE_STEPS))
    return close | stalled | (change <= grain)


def _step(
    rows: RowSource,
    basis: Basis,
    metric: Array,
    objective: Objective,
    old: Descent,
) -> Descent:
    bk = backend_of(old.coef)
    xp, eps = bk.xp, bk.eps(old.coef)
    moving = objective.rescale is not None or objective.target is not None
    floor = basis.noise_floor(old.coef) if moving else None
    # The last step allowed is never checked, so it must be the safe kind.
    spare = old.n_iter + 1 < objective.max_iter
    state = old._replace(mix=xp.where(spare, old.mix, 1.0), reuse=old.reuse & spare)
    active, thrifty = unfinished(old, objective.max_iter), rows.n > _REUSE_FROM_ROWS
    if objective.rescale is not None:
        state = _follow_rule(rows, objective.rescale, state, floor, objective)
    coef, scale, mix = state.coef, state.scale, state.mix
    sums = rows.reduce(
        functools.partial(
            _evaluate,
            loss=objective.loss,
            coef=coef,
            scale=scale,
            before=state.anchor_scale if moving and bk.maybe(state.risky) else None,
            mix=mix,
            solving=objective.target is not None,
            fresh=bk.decide(active & ~state.reuse) if thrifty else True,
            blank=xp.zeros_like(state.curvature) if thrifty else None,
        )
    )
    step, size, curvature = _solve(sums, metric, state, thrifty)

    grain = 4 * eps * (1 + bk.total(xp.abs(coef)) / scale)
    worse = state.risky & ~(sums.rho_before <= state.value * (1 + 4 * grain))
    trusted = xp.isfinite(size) & ((mix == 1) | (size < 10 * objective.radius))
    move = trusted
    if objective.target is not None:
        gain = xp.where(trusted, 0.5 * size * size * sums.weight, 0.0)
        state, near = _solve_scale(state, sums, objective.target, gain, floor)
        move, state = move & near, state._replace(between=sums.psi_u / sums.weight)
    gap = xp.abs(state.last_gap)
    change = xp.maximum(size, gap)
    shorter = change < state.least
    state = state._replace(
        least=xp.where(shorter, change, state.least),
        least_at=xp.where(shorter, state.n_iter, state.least_at),
    )
    done = (
        (move & _converged(objective, state, size, gap, grain)) | state.exact | xp.isnan(sums.rho)
    )

    radius = objective.radius
    if objective.wary:
        worse = worse | (state.risky & (change > xp.maximum(state.last_size, 100 * grain)))
        radius = bk.at_most(state.radius, radius)
    if objective.race:
        # What is left of a nearly finished descent is of the order of its last step squared.
        settling, doubt = move & ~worse & (change < 0.1), 2 * change * state.scale
        leader = xp.min(xp.where(settling, state.scale + doubt, xp.inf), axis=-1, keepdims=True)
        done = done | (settling & (mix < 0.35) & (state.scale - doubt > leader))

    retreat, bolder = bk.clip(5 * mix, 0.3, 1.0), mix / 3
    bolder = xp.where(change < 0.5 * state.last_size, xp.minimum(bolder, change), bolder)
    bolder = xp.where(change > radius, 1.0, bolder)
    accepted = state._replace(
        coef=xp.where(move[..., None], coef + scale[..., None] * step, coef),
        running=~done,
        value=sums.rho,
        anchor=coef,
        anchor_scale=scale,
        risky=move & (mix < 1),
        mix=xp.where(trusted, xp.where(move, bolder, mix), retreat),
        last_size=xp.where(move, change, 0.0),
        curvature=curvature,
    )
    if thrifty:
        quick = ~state.reuse | (change < 0.2 * state.last_size)
        reuse = move & quick & (change < 0.02) & (mix < 0.05)
        accepted = accepted._replace(reuse=reuse, mix=xp.where(reuse, mix, accepted.mix))
    if bk.maybe(worse):
        taken_back = old._replace(
            coef=old.anchor,
            scale=old.anchor_scale,
            risky=xp.zeros_like(worse),
            reuse=xp.zeros_like(worse),
            mix=retreat,
            last_size=xp.zeros_like(size),
            last_gap=xp.zeros_like(size),
        )
        if objective.wary:
            shorter = 0.1 * xp.minimum(old.last_size, radius)
            taken_back = taken_back._replace(mix=xp.ones_like(mix), radius=shorter)
        accepted = choose(worse, taken_back, accepted)
    accepted = accepted._replace(n_iter=old.n_iter + 1)
    return choose(active, accepted, old) if bk.maybe(~active) else accepted


def unfinished(state: Descent, max_iter: int) -> Array:
    return state.running & (state.n_iter < max_iter)


def descend(
    rows: RowSource, basis: Basis, objective: Objective, state: Descent, steps: int | None = None
) -> Descent:
    """Step until every member has converged, reached `max_iter`, or had `steps` more."""
    bk = backend_of(state.coef)
    limit = objective.max_iter
    pause = None if steps is None else state.n_iter + steps
    metric = basis.metric[:, None, ...]

    def busy(now: Descent) -> Array:
        waiting = unfinished(now, limit)
        return bk.xp.any(waiting if pause is None else waiting & (now.n_iter < pause))

    return bk.loop(busy, functools.partial(_step, rows, basis, metric, objective), state)
