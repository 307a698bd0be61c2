"""Candidates for the fit of least scale, and how the best of them are chosen.

Shapes: B fits of a batch, T candidates for each, p coefficients.
"""

from typing import NamedTuple

from robust_xp._backends import Array, backend_of, fused, namespace_of
from robust_xp._backends.trees import tree_map
from robust_xp._rows.source import picked

SAME_OPTIMUM = 0.3
"""Candidates probably lead to the same optimum if the root mean square difference of their fitted
values is under so many scales."""
_DUPLICATE = 0.03
"""Refined candidates within so many scales are sure to."""
_FEWEST_COMPARED = 128
_MOST_PAIRS = 256**2
"""A bound on memory. Beyond it, each candidate is compared with the best ones only."""


class Candidates(NamedTuple):
    coef: Array  # (B, T, p)
    scale: Array  # (B, T); infinite for one that is out of the running


def joined(*stacks: Candidates) -> Candidates:
    xp = namespace_of(stacks[0].scale)
    return tree_map(lambda *parts: xp.concat(parts, axis=1), *stacks)


@fused
def best(candidates: Candidates, count: int, order_by: Array | None = None) -> Candidates:
    """The `count` of least scale, or of least `order_by`, in rising order."""
    bk = backend_of(candidates.scale)
    index = bk.order.smallest(candidates.scale if order_by is None else order_by, count)
    return picked(candidates, index)


@fused
def best_distinct(
    candidates: Candidates, count: int, *, drop_duplicates: bool = False
) -> Candidates:
    """As `best`, but those that are near a better candidate come last.

    With `drop_duplicates`, those that all but equal a better one get an infinite scale. Since X is
    whitened, the distance between two sets of coefficients is that between their fitted values.
    """
    bk = backend_of(candidates.scale)
    xp = bk.xp
    coef, scale = best(candidates, max(3 * count, _FEWEST_COMPARED))
    stack = scale.shape[-1]
    rank, rivals = bk.arange(stack, scale), min(stack, max(_MOST_PAIRS // stack, 1))
    is_better = rank[:rivals] < rank[:, None]
    # |a − b|²/2 = |a|²/2 − a·b + |b|²/2. Measuring from the best candidate keeps that accurate.
    offset = coef - coef[:, :1, :]
    half_square = 0.5 * xp.vecdot(offset, offset)
    terms_in_a = half_square[:, :, None] - offset @ xp.matrix_transpose(offset[:, :rivals, :])

    def near_a_better_one(scales: float) -> Array:
        limit = (0.5 * scales**2 * scale * scale - half_square)[:, None, :rivals]
        return xp.any((terms_in_a < limit) & is_better, axis=-1)

    order = xp.where(near_a_better_one(SAME_OPTIMUM), rank + stack, rank)
    if drop_duplicates:
        scale = xp.where(near_a_better_one(_DUPLICATE), xp.inf, scale)
    order = xp.where(scale < xp.inf, order, 2 * stack)
    return best(Candidates(coef=coef, scale=scale), count, order)
