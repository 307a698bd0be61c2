"""Remove singletons one at a time, on the host, where each removal leaves only a few more."""

from collections.abc import Sequence

import numpy as np


def peel(codes: Sequence[np.ndarray], copies: np.ndarray) -> np.ndarray:
    """(n,): the visit that removes each row, or zero. Each row is so many `copies`.

    Visits go round the factors, whose (n,) `codes` these are, and are numbered from one. Each
    removes the rows that are alone in their level, and looks only at levels that have lost a row.
    """
    totals = [np.bincount(own, copies) for own in codes]
    rows_by_level = [np.argsort(own, kind="stable") for own in codes]
    edges = [np.cumsum(np.bincount(own + 1)) for own in codes]
    waiting = [set(np.flatnonzero((own > 0) & (own < 1.5))) for own in totals]
    removed_at, visit = np.zeros(len(copies), np.int64), 0
    while any(waiting):
        factor, visit = visit % len(codes), visit + 1
        levels, waiting[factor] = waiting[factor], set()
        for level in levels:
            for row in rows_by_level[factor][edges[factor][level] : edges[factor][level + 1]]:
                if removed_at[row] or not copies[row]:
                    continue
                removed_at[row] = visit
                for other, own in enumerate(codes):
                    totals[other][own[row]] -= copies[row]
                    if other != factor and totals[other][own[row]] < 1.5:
                        waiting[other].add(own[row])
    return removed_at
