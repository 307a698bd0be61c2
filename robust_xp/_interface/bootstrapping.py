"""`bootstrap`: check the options, and run the study."""

import functools
import math
from dataclasses import replace
from typing import Any

from robust_xp._backends import backend_of, to_host
from robust_xp._backends.placement import Placement
from robust_xp._bootstrap.program import Shared, Study, StudyOutcome, run_bootstrap
from robust_xp._bootstrap.replicates import Replicates
from robust_xp._bootstrap.schemes import Scheme
from robust_xp._common import options
from robust_xp._common.cautions import among, is_withholding, warn, warn_of_members
from robust_xp._common.labels import flagged_names, named
from robust_xp._common.progress import showing
from robust_xp._common.status import Status
from robust_xp._common.types import Seed, Values
from robust_xp._covariance.hidden_variance import MOST_HIDDEN
from robust_xp._groups.groups import Groups
from robust_xp._interface.draws import Bootstrap
from robust_xp._interface.fit import Fit
from robust_xp._options.inputs import seed_key
from robust_xp._options.resampling import resampling
from robust_xp._results.result import coefficients, refuse_absorbed, unchanged_rows
from robust_xp._rows.engines import run_program

MOST_REPLICATES = 10_000_000
MOST_VALUES = 2**28
_PAIRS = options.Default("pairs")
_NO_DERIVATIVE = (
    "bootstrap replicates have no derivative. Differentiate fit.stderr or fit.cov instead, or "
    "hold the replicates constant: in JAX with bootstrap(jax.lax.stop_gradient(fit)), and in "
    "PyTorch under torch.no_grad()"
)


def _run(study: Study, engine: str | None, placement: Placement, *arrays: Any) -> StudyOutcome:
    study = replace(study, plan=replace(study.plan, placement=placement))
    return run_program(backend_of(arrays[-1].key), engine, run_bootstrap, study, *arrays)


def _unit_of(scheme: Scheme) -> str:
    if scheme.block is not None:
        return f"blocks of {'up to ' * bool(scheme.shortest_block)}{scheme.block} rows"
    unit = "row" if scheme.clusters is None else "cluster"
    return f"a sign for each {unit}" if scheme.name == "wild" else f"{unit}s"


def _warn_of_coefficients(draws: Bootstrap, made: StudyOutcome, scheme: Scheme) -> None:
    def names(flags: Any) -> str:
        return named(flagged_names(draws.names, flags))

    flat = to_host(made.flat)
    hidden = (to_host(made.hidden) > MOST_HIDDEN) & ~flat
    unit, advice = "row", 'Use scheme="residual"'
    if scheme.clusters is not None:
        unit, advice = "cluster", "Draw no inference on such coefficients"
    warn_of_members(
        hidden.any(axis=-1),
        lambda among: (
            f"the replicates of {names(hidden)}{among} vary far too little: resampling cannot see "
            f"the error of a {unit} that determines a coefficient alone, as with a dummy of its "
            f"own. {advice}."
        ),
    )
    warn_of_members(
        flat.any(axis=-1),
        lambda among: (
            f"flat direction{among}: the loss does not curve along {names(flat)}, so the fast "
            'method has no step to take there, and those replicates are NaN. Use method="refit".'
        ),
    )


def _warn_of_failures(draws: Bootstrap, fit: Fit) -> None:
    """Members without a fit have no replicates, and their status says so."""
    failed = to_host(draws.n_failed) * (to_host(fit.status) != Status.INVALID)
    if failed.any() and not is_withholding():  # Groups count theirs together.
        warn(
            f"{'up to ' * bool(failed.ndim)}{failed.max()} of {draws.converged.shape[-1]} "
            f"replicates failed{among(failed > 0)} and are left out: a resample left a coefficient "
            "undetermined (a rare dummy's rows were not drawn), or did not converge"
        )


def _of_groups(fit: Fit, groups: Groups, **chosen: Any) -> Bootstrap:
    parts = groups.over_packs(lambda pack: bootstrap(Fit(pack.fit), **chosen))
    found = Replicates(
        coef=groups.by_member([own.coef for own in parts], coefficient_axes=(2,)),
        scale=groups.by_member([own.scale for own in parts]),
        converged=groups.by_member([own.converged for own in parts]),
    )
    units = {own._unit for own in parts}
    draws = Bootstrap(
        _replicates=found,
        _estimate=fit.coef,
        _aliased=fit.aliased,
        _acceleration=groups.by_member(
            [own._acceleration for own in parts], coefficient_axes=(1,), blank=0.0
        ),
        names=fit.names,
        scheme=parts[0].scheme,
        _unit=units.pop() if len(units) == 1 else "blocks of each group's own length",
        _encode=groups.labels.encode,
    )
    _warn_of_failures(draws, fit)
    return draws


def bootstrap(
    fit: Fit,
    *,
    replicates: int = 2000,
    method: str = "refit",
    scheme: str = _PAIRS,
    groups: Values | str | None = None,
    strata: Values | str | None = None,
    block: int | None = None,
    full_search: bool = False,
    seed: Seed = 0,
    progress: bool | None = None,
) -> Bootstrap:
    """Bootstrap a fit, with all replicates solved at once.

    Args:
        fit: One fit, or a batch. The replicates run on its `engine`.
        replicates: How many resamples.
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
        seed: A whole number or a JAX key.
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
    replicates = options.whole("replicates", replicates, 2, MOST_REPLICATES)
    members = math.prod(fit.scale.shape)
    if replicates * members * len(fit.names) > MOST_VALUES:
        raise ValueError(
            f"{replicates:,} replicates of {members * len(fit.names):,} coefficients are more "
            f"than the limit of {MOST_VALUES:,} values; run fewer at a time, with other seeds"
        )
    if not fit.names:
        raise ValueError("a model of effects alone has no coefficient to bootstrap")
    if fit._groups is not None:
        if groups is not None or strata is not None:
            raise ValueError("the bootstrap of a fit with by takes no groups or strata of its own")
        chosen = {"method": method, "scheme": scheme, "block": block, "full_search": full_search}
        return _of_groups(
            fit, fit._groups, replicates=replicates, seed=seed, progress=progress, **chosen
        )
    result = fit._result
    method = options.choice("method", method, ("refit", "fast"))
    progress = None if progress is None else options.flag("progress", progress)
    if options.flag("full_search", full_search):
        if method == "fast":
            raise ValueError('full_search is for method="refit"; the fast method does not search')
        refuse_absorbed(result, "full_search", "each replicate descends from the fit")
        method = "search"
    if method == "refit" and not result.plan.estimator.has_warm_refit:
        method = "search"
    if method == "fast" and not result.plan.estimator.has_fast_bootstrap:
        raise ValueError(
            f"the fast bootstrap is for M, S and MM fits, and not for {result.method.upper()}; "
            'use method="refit"'
        )
    if method == "fast" and result.plan.estimator.loss.needs_density:
        refuse_absorbed(result, "the fast bootstrap of the median loss", 'use method="refit"')
    bk = result.backend
    xp = bk.xp
    plan = result.plan
    if plan.placement.streams and method != "fast":
        raise ValueError(
            "refitting every replicate would read data on disk or on a cluster thousands of "
            'times; use method="fast" on an M, S or MM fit, which reads it a few times'
        )

    with bk.memory.working_on(result.key):
        drawn = resampling(result, scheme, groups, strata, block)
        study = Study(plan=plan, scheme=drawn.scheme, method=method, replicates=replicates)
        data = unchanged_rows(result)._replace(extra=drawn.clusters)
        shared = Shared(
            key=seed_key(seed, result.seed),
            seed=result.seed,
            strata=drawn.strata,
            absorbed=result.absorbed_columns,
        )
        arrays = data, (result.outcome, result.given), shared
        engine = bk.programs.engine_for(plan.engine, arrays)
        progress = progress if bk.programs.shows_progress(engine, arrays) else False
        with showing(progress, "Bootstrap", replicates * members):
            run = functools.partial(_run, study, engine)
            made = bk.programs.under_vmap(plan.placement, run, *bk.autodiff.stop_gradient(arrays))
        made = bk.autodiff.without_derivative(made, (data, result.given), _NO_DERIVATIVE)
        estimate, found = coefficients(result), made.replicates
        blank = (xp.isnan(estimate) | made.flat)[..., None, :]
        draws = Bootstrap(
            _replicates=found._replace(coef=xp.where(blank, xp.nan, found.coef)),
            _estimate=estimate,
            _aliased=result.outcome.basis.aliased,
            _acceleration=made.acceleration,
            names=result.names,
            scheme=drawn.scheme.name,
            _unit=_unit_of(drawn.scheme),
            _encode=result.labels.encode,
        )
        if not bk.is_traced(draws.converged, made.hidden):
            _warn_of_coefficients(draws, made, drawn.scheme)
            _warn_of_failures(draws, fit)
    return draws
