"""Further passes over the rows of a finished fit."""

from collections.abc import Callable
from typing import Any

from robust_xp._backends import Array, backend_of
from robust_xp._backends.trees import tree_map
from robust_xp._fitting.plan import Plan
from robust_xp._results.result import Result, unchanged_rows
from robust_xp._rows.batches import flat_rows, flattened, members_at_once, unflattened
from robust_xp._rows.engines import run_program
from robust_xp._rows.gradients import constant_where
from robust_xp._rows.source import Rows

Work = Callable[..., Any]
"""`work(plan, rows, *more)`, of arrays whose first axis is the members."""


def _run(setting: tuple[Work, Plan], data: Rows, per_member: tuple, _: None) -> Any:
    (work, plan), scale = setting, per_member[0]
    bk = backend_of(scale)
    xp = bk.xp
    batch = tuple(scale.shape)
    per_member = tree_map(lambda a: flattened(a, batch, shared=False), per_member)

    def of_chunk(part: tuple[Rows, tuple]) -> Any:
        rows, (own_scale, *more) = part
        return work(plan, constant_where(xp.isnan(own_scale), rows), *more)

    def in_chunks(rows: Rows, own: tuple, _: None) -> tuple[Any, None]:
        return bk.map_chunks(
            of_chunk, (rows, own), members_at_once(rows, bk.batch_elements(scale))
        ), None

    found = bk.programs.spread(plan.placement, in_chunks, flat_rows(data, batch), per_member, None)[
        0
    ]
    return unflattened(found, batch)


def over_rows(fit: Result, work: Work, data: Rows, *more: Any) -> Any:
    """Each of `more` has the fit's leading axes."""
    bk, per_member = fit.backend, (fit.stage.scale, *more)
    # A callback has no derivative, and a pass compiles quickly.
    chosen = fit.plan.engine if bk.programs.waits_to_compile(data, per_member) else None
    engine = bk.programs.engine_for(chosen, data, per_member)
    return run_program(bk, engine, _run, (work, fit.plan.without_errors()), data, per_member)


def over_own_rows(fit: Result, work: Work, *more: Any, extra: Array | None = None) -> Any:
    """`work` gets the fit's basis and its n before `more`. `extra` has a value for each row."""
    data = unchanged_rows(fit)._replace(extra=extra)
    return over_rows(fit, work, data, fit.outcome.basis, fit.outcome.survey.total_count, *more)
