"""The options that say which replicates a bootstrap makes: their numbers, or their counts."""

import math
from typing import Any

from robust_xp._backends import Array, any_seen, backend_of, to_host
from robust_xp._common import options
from robust_xp._common.cautions import warn
from robust_xp._inference.predictions import beside
from robust_xp._results import per_row
from robust_xp._results.result import Result
from robust_xp._rows.arguments import numeric

MOST_REPLICATES = 10_000_000
_LAST_NUMBER = 2**31 - 2
_SIZES = (2 / 3, 3 / 2)
"""Resamples of another size, relative to the data's, change the standard errors by over a fifth."""
_VARIANCES = (0.4, 2.5)
"""The counts of a bootstrap, or of balanced half-samples, have a variance of one, or of a half in
strata of two. Those of a jackknife or of Fay's method have a quarter or less."""


def replicate_numbers(replicates: Any) -> range:
    if not isinstance(replicates, range):
        return range(options.whole("replicates", replicates, 2, MOST_REPLICATES))
    if not replicates or replicates.step < 0 or replicates.start < 0:
        raise ValueError(
            "as a range, replicates must be rising numbers from zero on, such as "
            f"range(500, 1000); got {replicates!r}"
        )
    options.whole("the last of the replicates", replicates[-1], 0, _LAST_NUMBER)
    options.whole("replicates", len(replicates), 1, MOST_REPLICATES)
    return replicates


def counts_array(counts: Any, batch: tuple[int, ...], n: int) -> Array:
    if hasattr(counts, "columns") and len(counts) == n:
        raise ValueError(
            "counts needs a row for each replicate, and this table has one for each row of the "
            "data; pass table.to_numpy().T, with the rows in the order of the fit's"
        )
    array = numeric("counts", counts)
    shape = tuple(array.shape)
    if len(shape) < 2 or shape[-1] != n or shape[:-2] not in ((), batch) or not shape[-2]:
        each = f", or {(*batch, 'replicates', n)}".replace("'", "") if batch else ""
        turn = "; transpose it" * (len(shape) == 2 and shape[0] == n)
        raise ValueError(f"counts must have the shape (replicates, {n}){each}; got {shape}{turn}")
    return array


def numbers_of_counts(replicates: Any, count: int) -> range:
    if isinstance(replicates, options.DefaultNumber):
        return range(count)
    if len(numbers := replicate_numbers(replicates)) != count:
        raise ValueError(
            f"counts has {count:,} replicates, and replicates asks for {len(numbers):,}"
        )
    return numbers


def _refuse_whole_weights(fit: Result, mean: Array, used: Array) -> None:
    """A survey's replicate weights have the case weights in them, which would then count twice."""
    assert fit.data.counts is not None
    xp = fit.backend.xp

    def relative(values: Array) -> Array:
        values = xp.where(used, xp.astype(values, mean.dtype), 0.0)
        return values / xp.sum(values, axis=-1, keepdims=True)

    from_weights, from_equal = (
        xp.sum((relative(mean) - relative(other)) ** 2, axis=-1)
        for other in (fit.data.counts, xp.ones_like(mean))
    )
    if any_seen(2 * from_weights < from_equal):
        raise ValueError(
            "counts multiply the fit's case_weights, and these seem to hold those weights already; "
            "divide the replicate weights by the case weights"
        )


def _warn_if_no_bootstrap(fit: Result, counts: Array, copies: Array) -> None:
    xp, replicates = fit.backend.xp, counts.shape[-2]
    counts, copies = xp.where(copies[..., None, :] > 0, counts, 0.0), copies[..., None, :]
    total = replicates * xp.sum(copies, axis=(-2, -1))
    size = float(to_host(xp.sum(xp.sum(counts, axis=(-2, -1))) / xp.sum(total)))
    variance = float(to_host(xp.sum((counts - copies) ** 2) / xp.sum(total)))
    if not _SIZES[0] <= size <= _SIZES[1] and not math.isnan(size):
        warn(
            f"these resamples have {size:.3g} times the observations of the fit, so the standard "
            "errors and intervals are not those of the fit. Counts should be one on average."
        )
    elif 0 < variance < _VARIANCES[0] or variance > _VARIANCES[1]:
        warn(
            f"these counts have a variance of {variance:.2g}, where a bootstrap's have one, so the "
            "standard errors and intervals are not those of the fit. For jackknife or Fay's "
            "weights, apply the design's own formula to the replicates in coef."
        )


def _refuse_split_clusters(counts: Array, clusters: Array, bound: int, copies: Array) -> None:
    bk = backend_of(counts)
    xp, codes, copies = bk.xp, bk.xp.reshape(clusters, (-1,)), copies[..., None, :]
    totals, sizes = (
        xp.take(bk.segments.sum(values, codes, bound), codes, axis=-1)
        for values in (xp.where(copies > 0, counts, 0.0), copies)
    )
    whole = totals / sizes * copies
    if any_seen((copies > 0) & (xp.abs(counts - whole) > bk.eps(counts) ** 0.5 * (1 + whole))):
        raise ValueError(
            "with absorbed effects or studentize, counts must be the same for all rows of each of "
            "the fit's clusters"
        )


def checked_counts(fit: Result, counts: Array, whole_clusters: tuple[Array, int] | None) -> Array:
    """A copy. `whole_clusters` has the codes of any that must stay whole."""
    bk = fit.backend
    counts = bk.memory.owned(beside(fit, "counts", bk.autodiff.stop_gradient(counts)))
    if bk.is_traced(counts, fit.stage.scale):
        return counts
    xp, copies = bk.xp, per_row.copies(fit)
    used = copies > 0
    if any_seen(used[..., None, :] & ~(xp.isfinite(counts) & (counts >= 0))):
        raise ValueError("counts must be finite, and not negative, on the rows that the fit uses")
    if fit.plan.layout.case_weights:
        _refuse_whole_weights(fit, xp.mean(counts, axis=-2), used)
    if whole_clusters is not None:
        _refuse_split_clusters(counts, *whole_clusters, copies)
    _warn_if_no_bootstrap(fit, counts, copies)
    return xp.where(xp.isfinite(counts), counts, 0.0)
