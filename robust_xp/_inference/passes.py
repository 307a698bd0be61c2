"""Further passes over the rows of a finished fit, in the coordinates that it was found in."""

from collections.abc import Callable
from typing import Any

from robust_xp._backends import Array, backend_of
from robust_xp._backends.trees import tree_map
from robust_xp._estimators.settings import Plan
from robust_xp._inference.result import Result, unchanged_rows
from robust_xp._preparation.basis import Basis
from robust_xp._rows.batches import flat_rows, flattened, members_at_once, unflattened
from robust_xp._rows.source import Rows

Work = Callable[..., Any]
"""`work(plan, rows, basis, mass, *more)`, of arrays whose first axis is the members."""


def _run(setting: tuple[Work, Plan], data: Rows, basis: Basis, mass: Array, more: tuple) -> Any:
    (work, plan), bk, batch = setting, backend_of(mass), tuple(mass.shape)
    per_member = tree_map(lambda a: flattened(a, batch, shared=False), (basis, mass, *more))

    def in_chunks(rows: Rows, own: tuple, _: None) -> tuple[Any, None]:
        together = members_at_once(rows, own[1])
        return bk.map_chunks(
            lambda part: work(plan, part[0], *part[1]), (rows, own), together
        ), None

    found, _ = bk.spread(plan.storage, in_chunks, flat_rows(data, batch), per_member, None)
    return unflattened(found, batch)


def over_rows(fit: Result, work: Work, *more: Any, extra: Array = None) -> Any:
    """`extra` has a value for each row, and each of `more` the fit's leading axes."""
    data, known = unchanged_rows(fit)._replace(extra=extra), fit.outcome
    setting = work, fit.plan.without_errors()
    return fit.backend.compiled(_run)(setting, data, known.basis, known.survey.mass, more)
