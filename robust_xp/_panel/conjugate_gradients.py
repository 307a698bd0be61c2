"""Preconditioned conjugate gradients, for the equations that `solver.py` leaves after its step 1.

A *vector* has a (B, J, ·) part for each term but the main one. Each of the J series of each of the
B fits stops, or is given up, by its own progress alone.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from robust_xp._backends import Array, backend_of, namespace_of
from robust_xp._backends.trees import tree_map
from robust_xp._common.progress import tick
from robust_xp._panel.factors import ratio

_LAP = 15
"""The steps over which progress is judged. The first lap is not, since well-linked levels may
stall in it and yet finish in the second."""
_LAPS = 4
"""So many take about as long as to make and use a sparse factorisation."""

Vector = tuple[Array, ...]
Preconditioner = Callable[[Vector], Vector]


class Method(NamedTuple):
    product: Callable[[Vector], tuple[Array, Vector]]
    """How far the main effects fall along a direction, and the matrix times it."""
    precondition: Preconditioner
    tolerance: Array  # For the `residual_norm`


class Iterate(NamedTuple):
    """Numbers and flags are (B, J, 1)."""

    coef: tuple[Array, ...]  # For each term
    explained: Array
    residual: Vector
    direction: Vector
    residual_norm: Array  # r′M⁻¹r for the preconditioner M: about what is left to explain
    running: Array
    indefinite: Array
    steps: int  # Counted on the host, where reading it costs no wait; but JAX traces it


def inner(left: Sequence[Array], right: Sequence[Array]) -> Array:
    """(B, J, 1): the inner product of two vectors that have a part for each term."""
    xp = namespace_of(left[0])
    return sum(map(xp.vecdot, left[1:], right[1:]), xp.vecdot(left[0], right[0]))[..., None]


def _step(method: Method, now: Iterate) -> Iterate:
    bk = backend_of(now.explained)
    xp = bk.xp
    tick()
    main_fall, change = method.product(now.direction)
    curvature = inner(now.direction, change)
    # Along a direction that changes no fitted value there are only rounding errors.
    running = now.running & (curvature > bk.eps(curvature) * now.residual_norm)
    alpha = xp.where(running, ratio(now.residual_norm, curvature), 0.0)
    residual = tree_map(lambda r, q: r - alpha * q, now.residual, change)
    steepest = method.precondition(residual)
    norm = inner(steepest, residual)
    beta = xp.where(running, ratio(norm, now.residual_norm), 0.0)
    return Iterate(
        coef=tree_map(lambda c, d: c + alpha * d, now.coef, (-main_fall, *now.direction)),
        explained=now.explained + alpha * now.residual_norm,
        residual=residual,
        direction=tree_map(lambda s, d: s + beta * d, steepest, now.direction),
        residual_norm=norm,
        running=running & (norm > method.tolerance),
        indefinite=now.indefinite | (now.running & (curvature < 0)),
        steps=now.steps + 1,
    )


def advance(method: Method, start: Iterate, until: int, *, eagerly: bool = False) -> Iterate:
    """Step while any series is running, up to step number `until`."""
    bk = backend_of(start.explained)

    def unfinished(now: Iterate) -> Array | bool:
        if isinstance(now.steps, int):
            return now.steps < until and now.running
        return now.running & (now.steps < until)

    return bk.loop(unfinished, lambda now: _step(method, now), start, eagerly=eagerly)


def advance_while_fast(method: Method, start: Iterate) -> tuple[Iterate, Array | None]:
    """Give up each series that, at its last lap's rate, would not finish in the laps that are left.

    The flags are of those series, and None if there are none. JAX cannot trace this.
    """
    bk = backend_of(start.explained)
    now, slow = advance(method, start, _LAP), None
    if now.steps < _LAP:
        return now, None
    for lap in range(2, _LAPS + 1):
        before, now = now, advance(method, now, lap * _LAP, eagerly=lap > 2)
        if now.steps < lap * _LAP:
            break
        rate = bk.xp.minimum(ratio(now.residual_norm, before.residual_norm), 1.0)
        behind = now.running & (now.residual_norm * rate ** (_LAPS - lap) > method.tolerance)
        now = now._replace(running=now.running & ~behind)
        # This takes the place of the next step's wait for a device.
        any_behind, any_running = bk.prefetch(behind, now.running)
        if bk.is_any(any_behind):
            slow = behind if slow is None else slow | behind
        if not bk.is_any(any_running):
            break
    return now, slow
