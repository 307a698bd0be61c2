"""What the bootstrap and the bootstrap test share: from a fit to chunks of its members, and back.

Shapes: B fits of a batch, T replicates of each, n rows.
"""

import functools
import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from robust_xp._backends import Array, backend_of
from robust_xp._backends.placement import Placement
from robust_xp._backends.trees import tree_map
from robust_xp._bootstrap import absorbed
from robust_xp._common.cautions import warn
from robust_xp._common.progress import showing
from robust_xp._covariance.clustered import Clustered
from robust_xp._descent.state import Solution
from robust_xp._descent.task import Given
from robust_xp._fitting.outcome import Outcome
from robust_xp._fitting.plan import Plan
from robust_xp._preparation.basis import Basis
from robust_xp._results.per_row import fitted_of_chunk
from robust_xp._results.result import Result
from robust_xp._rows.absorbed import AbsorbedColumns
from robust_xp._rows.batches import flat_rows, flattened, members_at_once, unflattened
from robust_xp._rows.engines import run_program
from robust_xp._rows.source import Rows


class Shared(NamedTuple):
    """What is the same for all fits of a batch."""

    key: Array
    seed: Array  # The fit's own, for its searches
    numbers: Array  # (T,): those of the replicates
    absorbed: AbsorbedColumns
    strata: Array | None = None
    counts: Array | None = None  # (T, n): the user's resamples


class Fitted(NamedTuple):
    basis: Basis
    stages: tuple[Solution, ...]
    total_count: Array
    optima: Array | None
    given: Given
    coef: Array
    status: Array


class Members(NamedTuple):
    rows: Rows
    fitted: Array | None  # (B, n), where the study needs them
    fit: Fitted
    own: Any  # What else the study has for each member


@dataclass(frozen=True, kw_only=True)
class Study:
    """It is hashable, and holds options alone, since programs are compiled for each."""

    plan: Plan

    def of_members(self, members: Members, shared: Shared) -> Any:
        """The study itself, of a chunk of the batch. It gives (B, ...) arrays."""
        raise NotImplementedError

    @property
    def needs_fitted(self) -> bool:
        return bool(self.plan.absorbed)

    @property
    def one_at_a_time(self) -> bool:
        return False

    def panel_at_fit(
        self, members: Members, shared: Shared, groupings: tuple[int, ...]
    ) -> absorbed.PanelAtFit:
        """With absorbed effects. The rows carry the clusters of those `groupings`."""
        assert members.fitted is not None
        return absorbed.panel_at_fit(
            replace(self.plan, covariance=Clustered(groupings=groupings)),
            members.rows,
            members.fit.stages[-1],
            columns=shared.absorbed,
            fitted=members.fitted,
            seed=shared.seed,
            rounding=members.fit.given.rounding,
        )


def member_numbers(fit: Result, among_groups: Any) -> Array:
    """With the axes of the batch: the numbers by which its members draw their own resamples."""
    bk = fit.backend
    if among_groups is not None:
        return bk.asarray(among_groups, fit.seed, bk.index_dtype)
    if not fit.batch and bk.is_traced(fit.stage.scale):
        warn(
            "shared=False has no effect on a single fit. Under vmap, map over the seeds too, or "
            "pass the data sets as one batch."
        )
    return bk.xp.reshape(bk.arange(math.prod(fit.batch), fit.seed), fit.batch)


def _program(
    study: Study, data: Rows, per_member: tuple[Outcome, Given, Any], shared: Shared
) -> Any:
    outcome, given, own = per_member
    bk, last = backend_of(shared.key), outcome.stages[-1]
    batch = tuple(last.scale.shape)
    fit = Fitted(
        basis=outcome.basis,
        stages=tuple(stage.solution for stage in outcome.stages),
        total_count=outcome.survey.total_count,
        optima=outcome.optima,
        given=given,
        coef=last.coef,
        status=last.status,
    )
    fitted = last.fitted if study.needs_fitted else None
    if study.needs_fitted and fitted is None:
        fitted = fitted_of_chunk(study.plan, data, outcome)
    parts = fit, own, fitted
    fit, own, fitted = tree_map(lambda a: flattened(a, batch, shared=False), parts)

    def in_chunks(
        per_row: tuple[Rows, Array | None], per_member: tuple[Fitted, Any], shared: Shared
    ) -> tuple[Any, None]:
        members = Members(rows=per_row[0], fitted=per_row[1], fit=per_member[0], own=per_member[1])
        elements = bk.chunk_elements(shared.key) // 8
        at_once = 1 if study.one_at_a_time else members_at_once(members.rows, elements)
        work = functools.partial(study.of_members, shared=shared)
        return bk.map_chunks(work, members, at_once), None

    per_row = flat_rows(data, batch), fitted
    found, _ = bk.programs.spread(study.plan.placement, in_chunks, per_row, (fit, own), shared)
    return unflattened(found, batch)


def _run(study: Study, engine: str | None, placement: Placement, *arrays: Any) -> Any:
    study = replace(study, plan=replace(study.plan, placement=placement))
    return run_program(backend_of(arrays[-1].key), engine, _program, study, *arrays)


def run_study(
    study: Study, fit: Result, data: Rows, own: Any, shared: Shared, progress: bool | None
) -> Any:
    """On the fit's engine. The arrays of `own`, and those that it gives, have the batch's axes."""
    bk, arrays = fit.backend, (data, (fit.outcome, fit.given, own), shared)
    engine = bk.programs.engine_for(study.plan.engine, arrays)
    progress = progress if bk.programs.shows_progress(engine, arrays) else False
    with showing(progress, "Bootstrap", shared.numbers.shape[0] * math.prod(fit.batch)):
        run = functools.partial(_run, study, engine)
        return bk.programs.under_vmap(study.plan.placement, run, *bk.autodiff.stop_gradient(arrays))
