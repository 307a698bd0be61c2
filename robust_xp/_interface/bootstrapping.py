"""`bootstrap`: check the options that need no look at the fit's data."""

import math
from typing import Any

from robust_xp._backends import Array, backend_of
from robust_xp._backends.host import settled_seed
from robust_xp._bootstrap.cautions import warn_of_failures
from robust_xp._bootstrap.influence import MOST_MIXED_MOMENTS
from robust_xp._bootstrap.spread import MOST_CORRELATED
from robust_xp._common import options
from robust_xp._common.status import Status
from robust_xp._common.types import Seed, Values
from robust_xp._interface.draws import Bootstrap
from robust_xp._interface.fit import Fit
from robust_xp._interface.replicating import Request, of_groups, of_result
from robust_xp._options.replicates import counts_array, numbers_of_counts, replicate_numbers

MOST_VALUES = 2**28
_PAIRS, _REPLICATES = options.Default("pairs"), options.DefaultNumber(2000)


def _refuse_too_many(replicates: int, coefficients: int, values_each: int) -> None:
    if replicates * coefficients * values_each > MOST_VALUES:
        errors = ", with their covariances," * (values_each > 1)
        raise ValueError(
            f"{replicates:,} replicates of {coefficients:,} coefficients{errors} are more than the "
            f"limit of {MOST_VALUES:,} values; run fewer at a time, by replicates=range()"
        )


def _given_counts(fit: Fit, counts: Any, others: dict[str, bool]) -> Array:
    """`others` tells which of the options for drawing were given."""
    if given := [name for name, is_given in others.items() if is_given]:
        raise ValueError(f"counts are the resamples themselves, so {given[0]} has no use with them")
    if fit._groups is not None:
        return counts_array(counts, (), len(fit._groups.codes))
    return counts_array(counts, fit._result.batch, fit._result.data.y.shape[-1])


def bootstrap(
    fit: Fit,
    *,
    replicates: int | range = _REPLICATES,
    method: str = "refit",
    scheme: str = _PAIRS,
    groups: Values | str | None = None,
    strata: Values | str | None = None,
    block: int | None = None,
    full_search: bool = False,
    studentize: bool = False,
    shared: bool = True,
    counts: Values | None = None,
    seed: Seed = 0,
    progress: bool | None = None,
) -> Bootstrap:
    """Bootstrap a fit, with all replicates solved at once.

    Args:
        fit: One fit, or a batch. The replicates run on its `engine`.
        replicates: How many resamples. A `range` gives those with its numbers, which is a part of
            a longer run; see `Bootstrap.join`.
        method: "refit" solves each resample's equations; "fast" is the fast and robust
            bootstrap, one corrected weighted least-squares step, for M, S and MM.
        scheme: "pairs", "residual", "wild" (random signs), "cluster" or "block" (moving blocks).
            The default follows the fit: "cluster" if it has clusters or absorbed effects, "block"
            after `cov="hac"`, and else "pairs". The result's `scheme` says which.
        groups: Each row's cluster, for "cluster" or "wild"; by default the fit's own.
        strata: Each row's stratum, within which "pairs", "residual" and "cluster" draw. For a
            formula fit, this and `groups` may name a column of its table.
        block: The length of a moving block; by default the cube root of the number of rows in use,
            or one more than the fit's `lags` if those were given and that is more.
        full_search: Refit each resample from scratch, rather than from the fit's own optima.
        studentize: Give each replicate its own standard errors, of the fit's kind, for
            `kind="studentized"` intervals.
        shared: Whether all the fits of a batch use the same resamples. Pass False in a study of
            many data sets, so that the noise of resampling averages out.
        counts: Resamples of your own, in the place of a scheme: (replicates, n), how often each
            row is in each. They need not be whole, and multiply any `case_weights`.
        seed: A whole number, a JAX key, or NumPy's `Generator` or `SeedSequence`.
        progress: Show a progress bar; by default only for long runs, on a terminal or notebook.

    Examples:
        >>> import robust_xp as rxp
        >>> fit = rxp.fit("salinity ~ lag + discharge", rxp.datasets.load("salinity"))
        >>> draws = rxp.bootstrap(fit, method="fast")
        >>> draws.conf_int().round(2)
        array([[10.91, 26.4 ],
               [ 0.57,  0.84],
               [-0.96, -0.36]])
    """
    if not isinstance(fit, Fit):
        raise TypeError(
            f"fit must be the result of an estimator, such as fit_mm; got {type(fit).__name__}"
        )
    studentize, shared = options.flag("studentize", studentize), options.flag("shared", shared)
    if counts is None:
        numbers, given = replicate_numbers(replicates), None
    else:
        others = {"scheme": not isinstance(scheme, options.Default), "shared=False": not shared}
        others |= {"groups": groups is not None, "strata": strata is not None}
        given = _given_counts(fit, counts, others | {"block": block is not None})
        numbers = numbers_of_counts(replicates, given.shape[-2])
    members, p = math.prod(fit.scale.shape), len(fit.names)
    is_narrow = p <= MOST_CORRELATED
    _refuse_too_many(len(numbers), members * p, p if studentize and is_narrow else 1)
    if not fit.names:
        raise ValueError("a model of effects alone has no coefficient to bootstrap")
    request = Request(
        numbers=numbers,
        method=options.choice("method", method, ("refit", "fast")),
        full_search=options.flag("full_search", full_search),
        studentize=studentize,
        shared=shared,
        scheme=scheme,
        groups=groups,
        strata=strata,
        block=block,
        counts=given,
        seed=settled_seed(seed),
        progress=None if progress is None else options.flag("progress", progress),
        keeps_moments=is_narrow and members * p**3 <= MOST_MIXED_MOMENTS,
        keeps_correlations=is_narrow,
    )
    draws = (
        of_result(fit._result, request) if fit._groups is None else of_groups(fit._groups, request)
    )
    converged = draws._draws.replicates.converged
    if not backend_of(converged).is_traced(converged):
        with draws._on_device():
            warn_of_failures(draws._draws, fit.status != int(Status.INVALID))
    return draws
