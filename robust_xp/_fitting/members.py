"""A batch of fits, its *members*, in chunks that fit in memory and spread over any devices."""

from collections.abc import Callable
from typing import Any

from robust_xp._backends import Array, backend_of
from robust_xp._backends.trees import tree_map
from robust_xp._fitting.outcome import Outcome, PerRow, split_per_row, with_per_row
from robust_xp._fitting.plan import Plan
from robust_xp._rows.batches import batch_shape, flat_rows, flattened, members_at_once, unflattened
from robust_xp._rows.source import Rows


def over_members(
    plan: Plan, work: Callable[[Rows, Any, Array], Outcome], data: Rows, per_member: Any, key: Array
) -> Outcome:
    """`work` gets chunks of `data` and `per_member`, with their leading axes as one."""
    bk, batch = backend_of(key), batch_shape(data, per_member, rank=data.y.ndim - 1)
    per_member = tree_map(lambda a: flattened(a, batch, shared=False), per_member)

    def in_chunks(rows: Rows, own: Any, key: Array) -> tuple[Outcome, PerRow]:
        at_once = members_at_once(rows, bk.batch_elements(key))
        return split_per_row(
            bk.map_chunks(lambda part: work(part[0], part[1], key), (rows, own), at_once)
        )

    outcome, per_row = bk.programs.spread(
        plan.placement, in_chunks, flat_rows(data, batch), per_member, key
    )
    return unflattened(with_per_row(outcome, per_row), batch)
