"""The bootstrap of a function of the coefficients.

Its replicates are the function's values. Its standard errors and its acceleration follow by the
delta method, with derivatives from central differences, so any function of any library will do.

Shapes: ... the axes of a batch, J points, p coefficients, k values of the function.
"""

import math
from collections.abc import Callable
from typing import Any

from robust_xp._backends import Array, backend_of, is_array, namespace_of, to_host
from robust_xp._backends.trees import tree_map
from robust_xp._bootstrap.draws import Draws, standard_errors
from robust_xp._bootstrap.replicates import Replicates
from robust_xp._bootstrap.studentizing import Errors

Function = Callable[[Any], Any]
_ADVICE = "Index the coefficients along the last axis, as in lambda b: b[..., 1] / b[..., 2]"


def _values(function: Function, points: Array) -> Array:
    """(..., J, k), at (..., J, p) points."""
    bk, shape = backend_of(points), tuple(points.shape)
    xp = bk.xp
    try:
        found = function(bk.memory.frozen(points))
    except IndexError as error:
        raise ValueError(
            f"the function failed on coefficients of shape {shape}. {_ADVICE}"
        ) from error
    columns = []
    for part in found if isinstance(found, tuple | list) else [found]:
        own = tuple(part.shape) if is_array(part) else None
        if own is None or shape[:-1] not in (own, own[:-1]):
            gave = type(part).__name__ if own is None else f"shape {own}"
            raise ValueError(
                f"for coefficients of shape {shape}, the function must give an array of shape "
                f"{shape[:-1]}, or with one more axis; it gave {gave}. {_ADVICE}"
            )
        if "complex" in str(part.dtype):
            raise TypeError("the function gave complex values; return their parts as two values")
        part = part if backend_of(part) is bk else bk.asarray(to_host(part), points)
        columns.append(xp.astype(part[..., None] if own == shape[:-1] else part, points.dtype))
    if not sum(column.shape[-1] for column in columns):
        raise ValueError("the function gave no values")
    return xp.concat(columns, axis=-1)


def _steps(draws: Draws) -> Array:
    """(..., p). They balance the rounding of a coefficient against curvature within its error."""
    bk, estimate = backend_of(draws.estimate), draws.estimate
    xp = bk.xp
    # The same in every part of a run, where that is known.
    error = standard_errors(draws) if draws.moments is None else draws.moments.spread.size
    error = xp.where(error > 0, error, xp.where(xp.abs(estimate) > 0, xp.abs(estimate), 1.0))
    size = xp.where(xp.abs(estimate) > error, xp.abs(estimate), error)
    return error * (bk.eps(estimate) * size / error) ** (1 / 3)


def _derivatives(function: Function, points: Array, steps: Array) -> Array:
    """(..., J, k, p), from one call in each direction."""
    bk, (*batch, count, p) = backend_of(points), points.shape
    xp = bk.xp
    moves = (steps[..., None] * bk.eye(p, points))[..., None, :, :]
    above, below = (
        _values(function, xp.reshape(points[..., None, :] + move, (*batch, count * p, p)))
        for move in (moves, -moves)
    )
    change = xp.matrix_transpose(xp.reshape(above - below, (*batch, count, p, above.shape[-1])))
    return change / (2 * steps[..., None, None, :])


def _errors(draws: Draws, function: Function, steps: Array, at_fit: Array) -> Errors | None:
    errors, bk = draws.errors, backend_of(steps)
    if errors is None or errors.of_fit.directions is None:
        return None
    coef, axis, common = draws.replicates.coef, steps.ndim - 1, errors.of_fit.directions

    def replicates_first(values: Array) -> Array:
        return bk.xp.moveaxis(values, axis, 0)

    def replicates_back(values: Array) -> Array:
        return bk.xp.moveaxis(values, 0, axis)

    def of_chunk(chunk: tuple[Array, Any]) -> Any:
        points, spread = tree_map(replicates_back, chunk)
        if spread.directions is None:
            spread = spread._replace(directions=common[..., None, :, :])
        return tree_map(replicates_first, spread.mapped(_derivatives(function, points, steps)))

    size = max(16 * bk.chunk_elements(steps) // (math.prod(steps.shape) * steps.shape[-1]), 1)
    found = bk.map_chunks(of_chunk, tree_map(replicates_first, (coef, errors.of_replicates)), size)
    return Errors(
        of_fit=errors.of_fit.mapped(at_fit), of_replicates=tree_map(replicates_back, found)
    )


def _depends(function: Function, point: Array, flags: Array) -> Array:
    """(..., 1, k): the values that change with the (..., 1, p) coefficients that are flagged."""
    bk = backend_of(point)
    xp = bk.xp
    # Of other sizes, so that no sum or difference of them stays as it was
    moves = (1 + xp.abs(point)) / xp.sqrt(2 + bk.arange(point.shape[-1], point, point.dtype))
    return _values(function, xp.where(flags, point + moves, point)) != _values(function, point)


def _with_blanks_filled(draws: Draws) -> tuple[Draws, Array]:
    """A coefficient that is always NaN would spoil even a sum in which it has no weight.

    So it gets a constant. With the (..., 1, p) flags of those.
    """
    xp, found, estimate = namespace_of(draws.estimate), draws.replicates, draws.estimate
    blank = xp.all(xp.isnan(found.coef), axis=-2, keepdims=True)
    estimate = xp.where(xp.isnan(estimate), 1.0, estimate)
    coef = xp.where(blank, estimate[..., None, :], found.coef)
    return draws._replace(estimate=estimate, replicates=found._replace(coef=coef)), blank


def mapped(given: Draws, function: Function) -> Draws:
    """A replicate fails where a value is not finite, unless the estimate's is not either."""
    xp, (draws, blank) = namespace_of(given.estimate), _with_blanks_filled(given)
    fit, steps = draws.estimate[..., None, :], _steps(draws)
    coef, estimate = _values(function, draws.replicates.coef), _values(function, fit)
    at_fit = _derivatives(function, fit, steps)[..., 0, :, :]
    unknown = _depends(function, fit, xp.isnan(given.estimate)[..., None, :])
    lost = xp.any(~xp.isfinite(coef) & xp.isfinite(estimate) & ~unknown, axis=-1)
    converged = draws.replicates.converged & ~lost
    moments = draws.moments and draws.moments.mapped(at_fit)
    return Draws(
        replicates=Replicates(
            coef=xp.where(converged[..., None] & ~_depends(function, fit, blank), coef, xp.nan),
            scale=xp.where(converged, draws.replicates.scale, xp.nan),
            converged=converged,
        ),
        estimate=xp.where(unknown, xp.nan, estimate)[..., 0, :],
        aliased=_depends(function, fit, draws.aliased[..., None, :])[..., 0, :],
        acceleration=None if moments is None else moments.skewness / 6,
        errors=_errors(draws, function, steps, at_fit),
        moments=moments,
        origin=draws.origin,
    )
