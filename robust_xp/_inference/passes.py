"""Further passes over the rows of a finished fit."""

from collections.abc import Callable
from typing import Any

from robust_xp._backends import Array, backend_of
from robust_xp._backends.trees import tree_map
from robust_xp._estimators.settings import Plan
from robust_xp._inference.result import Result, unchanged_rows
from robust_xp._rows.batches import flat_rows, flattened, members_at_once, unflattened
from robust_xp._rows.source import Rows

Work = Callable[..., Any]
"""`work(plan, rows, *more)`, of arrays whose first axis is the members."""


def _run(setting: tuple[Work, Plan], data: Rows, mass: Array, more: tuple) -> Any:
    (work, plan), bk, batch = setting, backend_of(mass), tuple(mass.shape)
    per_member = tree_map(lambda a: flattened(a, batch, shared=False), more)

    def of_chunk(part: tuple[Rows, tuple]) -> Any:
        return work(plan, part[0], *part[1])

    def in_chunks(rows: Rows, own: tuple, _: None) -> tuple[Any, None]:
        return bk.map_chunks(of_chunk, (rows, own), members_at_once(rows, mass)), None

    found, _ = bk.spread(plan.storage, in_chunks, flat_rows(data, batch), per_member, None)
    return unflattened(found, batch)


def over_rows(fit: Result, work: Work, data: Rows, *more: Any) -> Any:
    """Each of `more` has the fit's leading axes."""
    setting = work, fit.plan.without_errors()
    return fit.backend.compiled(_run)(setting, data, fit.outcome.survey.mass, more)


def over_own_rows(fit: Result, work: Work, *more: Any, extra: Array = None) -> Any:
    """`work` gets the fit's basis and its n before `more`. `extra` has a value for each row."""
    data = unchanged_rows(fit)._replace(extra=extra)
    return over_rows(fit, work, data, fit.outcome.basis, fit.outcome.survey.mass, *more)
