"""`bootstrap`: check the options, and run the study."""

import functools
import math
from dataclasses import replace
from typing import Any

from robust_xp._backends import Array, backend_of, to_host
from robust_xp._backends.placement import Storage
from robust_xp._bootstrap.program import Study, run_bootstrap
from robust_xp._bootstrap.replicates import Replicates
from robust_xp._bootstrap.schemes import EXACT_UNITS, SCHEMES, Scheme
from robust_xp._common import options
from robust_xp._common.labels import SHUFFLED
from robust_xp._common.progress import showing
from robust_xp._common.status import warn
from robust_xp._common.types import Seed, Values
from robust_xp._inference.result import Result, coefficients, unchanged_rows
from robust_xp._interface.draws import Bootstrap
from robust_xp._interface.fit import Fit
from robust_xp._interface.inputs import cluster_codes, is_plain, seed_key
from robust_xp._rows.source import Rows

MOST_REPLICATES = 10_000_000
MOST_VALUES = 2**28
_NO_DERIVATIVE = (
    "bootstrap replicates have no derivative. Differentiate fit.stderr or fit.cov instead, or "
    "hold the replicates constant with bootstrap(jax.lax.stop_gradient(fit))"
)


def _clusters(fit: Result, name: str, groups: Any) -> tuple[Array | None, int | None]:
    if groups is None:
        if name != "cluster":
            return None, None
        if fit.data.extra is None:
            raise ValueError('scheme="cluster" needs groups, one label for each row')
        return fit.data.extra, fit.plan.clusters
    if name not in ("cluster", "wild"):
        raise ValueError(f'groups is for scheme="cluster" or "wild", but scheme is "{name}"')
    if not is_plain(groups):
        from robust_xp._tables.frames import groups_for

        groups = groups_for(fit.labels, groups)
    return cluster_codes(groups, fit.data.y)


def _scheme(fit: Result, name: str, clusters: int | None, block: Any) -> Scheme:
    n, by_case = fit.data.y.shape[-1], fit.plan.layout.case_weights
    counted = fit.data.counts is not None and not by_case
    seen = not fit.backend.is_traced(fit.outcome.survey.n_obs)
    most = int(to_host(fit.outcome.survey.n_obs).max()) if seen and counted else n
    if block is not None and name != "block":
        raise ValueError(f'block is for scheme="block", but scheme is "{name}"')
    if name == "block":
        if fit.labels.shuffled:
            raise ValueError(f'scheme="block" needs the rows in order, but {SHUFFLED}')
        used = int(to_host(fit.outcome.survey.n_obs).max()) if seen else n
        block = math.ceil(most ** (1 / 3)) if block is None else options.whole("block", block, 1)
        if block >= used:
            raise ValueError(f"block must be shorter than the {used} rows; got {block}")
    draws = clusters or (most if seen or not counted else None)
    if name == "wild" or draws is None or max(draws, 0 if clusters else n) > EXACT_UNITS:
        draws = None
    if counted and clusters is None and draws is None and name != "pairs":
        raise ValueError(
            f'scheme="{name}" cannot tell apart the copies that freq_weights stand for here; '
            "repeat the rows instead"
        )
    # Traced labels leave gaps among the cluster codes.
    complete = not fit.plan.layout.has_missing_rows and (clusters is None or clusters < n)
    return Scheme(name, clusters, block, draws, counted, complete)


def _run(study: Study, storage: Storage, *arrays: Any) -> tuple[Replicates, Array]:
    study = replace(study, plan=replace(study.plan, storage=storage))
    return backend_of(arrays[-1]).compiled(run_bootstrap)(study, *arrays)


def bootstrap(
    fit: Fit,
    *,
    replicates: int = 2000,
    method: str = "refit",
    scheme: str = "pairs",
    groups: Values | None = None,
    block: int | None = None,
    full_search: bool = False,
    seed: Seed = 0,
    progress: bool | None = None,
) -> Bootstrap:
    """Bootstrap an M, S or MM fit, with all replicates in one stack.

    Args:
        fit: The fit, with any leading axes.
        replicates: How many resamples.
        method: "refit" solves each resample's equations; "fast" is the fast and robust
            bootstrap, one corrected weighted least-squares step.
        scheme: "pairs", "wild" (random signs), "cluster" or "block" (moving blocks).
        groups: Each row's cluster, for "cluster" (by default the fit's own) or "wild".
        block: The length of a moving block; by default the cube root of the number of rows.
        full_search: Refit each resample from scratch, rather than from the fit's own optima.
        seed: A whole number or a JAX key.
        progress: Show a progress bar; by default only for long runs, on a terminal or notebook.
    """
    if not isinstance(fit, Fit):
        raise TypeError(
            f"fit must be the result of fit_m, fit_s or fit_mm; got {type(fit).__name__}"
        )
    result = fit._result
    replicates = options.whole("replicates", replicates, 2, MOST_REPLICATES)
    members = math.prod(result.batch)
    if replicates * members * len(result.names) > MOST_VALUES:
        raise ValueError(
            f"{replicates:,} replicates of {members * len(result.names):,} coefficients are more "
            f"than the limit of {MOST_VALUES:,} values; run fewer at a time, with other seeds"
        )
    method = options.choice("method", method, ("refit", "fast"))
    name = options.choice("scheme", scheme, SCHEMES)
    progress = None if progress is None else options.flag("progress", progress)
    if options.flag("full_search", full_search):
        if method == "fast":
            raise ValueError('full_search is for method="refit"; the fast method does not search')
        method = "search"
    plan, bk = result.plan, result.backend
    if plan.storage.streams and method != "fast":
        raise ValueError(
            "refitting every replicate would read data on disk or on a cluster thousands of "
            'times; use method="fast", which reads it a few times'
        )

    with bk.working_on(result.key):
        codes, clusters = _clusters(result, name, groups)
        study = Study(plan, _scheme(result, name, clusters, block), method, replicates)
        data: Rows = unchanged_rows(result)._replace(extra=codes)
        key = seed_key(seed, result.seed)
        with showing(False if bk.compiles else progress, "Bootstrap", replicates * members):
            arrays = data, result.outcome, result.given, key, result.seed
            found, acceleration = bk.under_vmap(
                plan.storage, functools.partial(_run, study), *arrays
            )
        found, acceleration = bk.without_derivative(
            (found, acceleration), (data, result.given), _NO_DERIVATIVE
        )
        estimate = coefficients(result)
        found = found._replace(
            coef=bk.xp.where(bk.xp.isnan(estimate)[..., None, :], bk.xp.nan, found.coef)
        )
        draws = Bootstrap(found, estimate, result.outcome.basis.aliased, acceleration, result.names)
        if (
            not result.batch
            and not bk.is_traced(found.converged)
            and (failed := int(draws.n_failed))
        ):
            warn(
                f"{failed} of {replicates} replicates failed and are left out: a resample left a "
                "coefficient undetermined (a rare dummy's rows were not drawn), or did not converge"
            )
    return draws
