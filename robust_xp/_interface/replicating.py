"""The bootstrap of one result, or of groups, once the options that they share are checked."""

from dataclasses import dataclass, replace
from typing import Any

from robust_xp._backends import Array, any_seen, backend_of, to_host
from robust_xp._bootstrap.cautions import warn_of_coefficients
from robust_xp._bootstrap.draws import Draws, Origin
from robust_xp._bootstrap.parts import Run, numbers_of
from robust_xp._bootstrap.program import Own, Replication, StudyOutcome
from robust_xp._bootstrap.resamples import DrawnResamples, GivenResamples, Resamples
from robust_xp._bootstrap.schemes import GIVEN, Scheme
from robust_xp._bootstrap.study import Shared, member_numbers, run_study
from robust_xp._groups.groups import Groups, Pack
from robust_xp._groups.resamples import GroupResamples, PackResamples, group_draws, pack_counts
from robust_xp._interface.draws import Bootstrap
from robust_xp._maths import random
from robust_xp._options.inputs import seed_key
from robust_xp._options.replicates import checked_counts
from robust_xp._options.resampling import (
    Resampling,
    given_resampling,
    refuse_to_studentize,
    resampling,
)
from robust_xp._results import per_row
from robust_xp._results.result import (
    Result,
    batch_labels,
    coefficients,
    refuse_absorbed,
    standard_errors,
    unchanged_rows,
)

_MOST_ROWS_KEPT = 2**22
"""For `counts`, a bootstrap keeps the clusters and the weights of up to so many rows."""
_NO_DERIVATIVE = (
    "bootstrap replicates have no derivative. Differentiate fit.stderr or fit.cov instead, or "
    "hold the replicates constant: in JAX with bootstrap(jax.lax.stop_gradient(fit)), and in "
    "PyTorch under torch.no_grad()"
)


@dataclass(frozen=True, eq=False, kw_only=True)
class Request:
    numbers: range
    method: str
    full_search: bool
    studentize: bool
    shared: bool
    scheme: Any
    groups: Any
    strata: Any
    block: Any
    counts: Array | None
    seed: Any
    progress: bool | None
    keeps_moments: bool
    keeps_correlations: bool


def _method(fit: Result, request: Request) -> str:
    method, estimator = request.method, fit.plan.estimator
    if request.full_search:
        if method == "fast":
            raise ValueError('full_search is for method="refit"; the fast method does not search')
        refuse_absorbed(fit, "full_search", "each replicate descends from the fit")
    if method == "fast" and not estimator.has_fast_bootstrap:
        raise ValueError(
            f"the fast bootstrap is for M, S and MM fits, and not for {fit.method.upper()}; "
            'use method="refit"'
        )
    if method == "fast" and estimator.loss.needs_density:
        refuse_absorbed(fit, "the fast bootstrap of the median loss", 'use method="refit"')
    if fit.plan.placement.streams and method != "fast":
        raise ValueError(
            "refitting every replicate would read data on disk or on a cluster thousands of "
            'times; use method="fast" on an M, S or MM fit, which reads it a few times'
        )
    searches = request.full_search or (method == "refit" and not estimator.has_warm_refit)
    return "search" if searches else method


def _unit_of(scheme: Scheme) -> str:
    if scheme.name == GIVEN:
        return "counts of rows"
    if scheme.block is not None:
        return f"blocks of {'up to ' * bool(scheme.shortest_block)}{scheme.block} rows"
    unit = "row" if scheme.clusters is None else "cluster"
    return f"a sign for each {unit}" if scheme.name == "wild" else f"{unit}s"


def _run(fit: Result, request: Request, scheme: Scheme) -> Run:
    estimator, covariance = fit.plan.estimator, fit.plan.covariance
    is_poisson = scheme.draws is None and not (scheme.keeps_rows or scheme.name == GIVEN)
    return Run(
        fit=f'{estimator.title} by the {estimator.loss.name} loss, cov="{covariance.name}"'
        + ", small_sample" * covariance.small_sample,
        method=request.method + " with full_search" * request.full_search,
        drawing=" within strata" * (scheme.strata is not None) + " by Poisson counts" * is_poisson,
        shared=request.shared,
        numbers=(request.numbers,),
    )


def _origin(fit: Result, shared: Shared, signature: Array) -> Origin:
    bk, checksum = fit.backend, shared.key[0] * 0
    xp = bk.xp
    if (strata := shared.strata) is not None:
        bits = random.bits(xp.astype(strata, xp.int32), bk.arange(strata.shape[0], strata))
        checksum = xp.astype(xp.sum(bits >> 16) & 0x7FFFFFFF, xp.int32)
    return Origin(
        seed=xp.broadcast_to(shared.key, (*fit.batch, 2)),
        strata=xp.broadcast_to(checksum, fit.batch),
        signature=signature,
    )


def _drawn_resamples(fit: Result, drawn: Resampling, key: Array, own: Own) -> Resamples | None:
    scheme, n = drawn.scheme, fit.data.y.shape[-1]
    if scheme.keeps_rows or fit.plan.placement.streams or n > _MOST_ROWS_KEPT:
        return None
    xp, copies, n_obs = fit.backend.xp, None, fit.outcome.survey.n_obs
    may_lack_rows = fit.backend.is_traced(n_obs) or any_seen(n_obs != n)
    if scheme.counted or (may_lack_rows and not scheme.complete):
        copies = per_row.copies(fit)
        copies = copies if scheme.counted else copies > 0
    clusters = None if drawn.clusters is None else xp.reshape(drawn.clusters, (-1,))
    copies, clusters = backend_of(fit.data.y).memory.in_memory((copies, clusters))
    return DrawnResamples(
        scheme=scheme,
        key=key,
        n=n,
        copies=copies,
        members=own.number,
        clusters=clusters,
        strata=drawn.strata,
    )


def _draws(fit: Result, made: StudyOutcome, shared: Shared) -> Draws:
    xp, estimate, found = fit.backend.xp, coefficients(fit), made.replicates
    blank = (xp.isnan(estimate) | made.flat)[..., None, :]
    return Draws(
        replicates=found._replace(coef=xp.where(blank, xp.nan, found.coef)),
        estimate=estimate,
        aliased=fit.outcome.basis.aliased,
        acceleration=made.moments.skewness / 6,
        errors=made.errors,
        moments=made.moments,
        origin=_origin(fit, shared, made.signature),
    )


def _resampling(fit: Result, request: Request) -> tuple[Resampling, Array | None]:
    """With the user's counts, checked."""
    if request.counts is None:
        drawn = resampling(fit, request.scheme, request.groups, request.strata, request.block)
    else:
        drawn = given_resampling(fit)
    if request.studentize:
        refuse_to_studentize(fit, drawn, has_own_groups=request.groups is None)
    if request.counts is None:
        return drawn, None
    whole = None
    if (
        drawn.clusters is not None
        and drawn.scheme.clusters
        and (fit.plan.absorbed or request.studentize)
    ):
        whole = drawn.clusters, drawn.scheme.clusters
    return drawn, checked_counts(fit, request.counts, whole)


def of_result(fit: Result, request: Request, members: Any = None) -> Bootstrap:
    """`members` are the numbers of the batch's fits among all groups."""
    bk, method = fit.backend, _method(fit, request)
    with fit.on_device():
        drawn, counts = _resampling(fit, request)
        is_common = counts is None or counts.ndim == 2
        study = Replication(
            plan=fit.plan,
            scheme=drawn.scheme,
            method=method,
            keeps_moments=request.keeps_moments,
            keeps_correlations=request.keeps_correlations,
        )
        data = unchanged_rows(fit)._replace(extra=drawn.clusters)
        shared = Shared(
            key=seed_key(request.seed, fit.seed),
            seed=fit.seed,
            numbers=bk.asarray(numbers_of([request.numbers]), fit.seed, bk.index_dtype),
            absorbed=fit.absorbed_columns,
            strata=drawn.strata,
            counts=counts if is_common else None,
        )
        own = Own(
            number=None if request.shared else member_numbers(fit, members),
            counts=None if is_common else counts,
            stderr=standard_errors(fit) if request.studentize else None,
        )
        made = run_study(study, fit, data, own, shared, request.progress)
        made = bk.autodiff.without_derivative(made, (data, fit.given), _NO_DERIVATIVE)
        if not bk.is_traced(made.replicates.converged, made.hidden):
            warn_of_coefficients(fit.names, made, drawn.scheme)
        return Bootstrap(
            _draws=_draws(fit, made, shared),
            names=fit.names,
            scheme=drawn.scheme.name,
            _unit=_unit_of(drawn.scheme),
            _run=_run(fit, request, drawn.scheme),
            _resamples=_drawn_resamples(fit, drawn, shared.key, own)
            if counts is None
            else GivenResamples(given=counts),
            _members=batch_labels(fit),
            _encode=fit.labels.encode,
        )


def of_groups(groups: Groups, request: Request) -> Bootstrap:
    if request.groups is not None or request.strata is not None:
        raise ValueError(
            "the bootstrap of a fit with by or window takes no groups or strata of its own"
        )

    def of_pack(pack: Pack) -> Bootstrap:
        counts = None if request.counts is None else pack_counts(request.counts, to_host(pack.rows))
        draws = of_result(pack.fit, replace(request, counts=counts), pack.members)
        # Windows share rows, so their resamples make no counts of the table's.
        return replace(draws, _resamples=None) if groups.overlap else draws

    parts = groups.over_packs(of_pack)
    packs = tuple(
        PackResamples(resamples=own._resamples, members=pack.members, rows=pack.rows)
        for own, pack in zip(parts, groups.packs, strict=True)
        if own._resamples is not None
    )
    units = {own._unit for own in parts}
    return replace(
        parts[0],
        _draws=group_draws(groups, [own._draws for own in parts]),
        names=groups.names,
        _unit=units.pop() if len(units) == 1 else "blocks of each group's own length",
        _resamples=GroupResamples(packs=packs, n=len(groups.codes))
        if len(packs) == len(parts)
        else None,
        _members=groups.index,
        _by_group=True,
        _encode=groups.labels.encode,
    )
