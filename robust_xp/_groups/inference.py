"""The statistics, tests and effects of a fit with `by`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from robust_xp._backends import LibraryArray, to_host
from robust_xp._common import stored
from robust_xp._common.table_lock import TABLE_LOCK
from robust_xp._groups.groups import Groups, Pack
from robust_xp._inference import goodness
from robust_xp._inference.hypotheses import TestResult
from robust_xp._options.absorbing import labelled_effects
from robust_xp._rows.arguments import numeric

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class GroupStatistics:
    """Those of `Statistics`, with a value for each group."""

    _groups: Groups

    def __getattr__(self, name: str) -> LibraryArray:
        if name not in goodness.NAMES:
            raise AttributeError(f"there is no statistic {name!r}")
        values = [getattr(goodness.Statistics(pack.fit), name) for pack in self._groups.packs]
        return self._groups.by_member(values)

    def __dir__(self) -> list[str]:
        return list(goodness.NAMES)

    def __reduce__(self) -> tuple[Any, ...]:
        return stored.reduced("group statistics", self)

    __repr__ = goodness.Statistics.__repr__


def group_test(
    groups: Groups,
    R: LibraryArray,
    value: LibraryArray,
    test_of: Callable[[Pack, LibraryArray], TestResult],
) -> TestResult:
    """`test_of` gets a pack and its columns of R. A group that lacks one in use has NaN."""
    matrix = np.atleast_2d(to_host(numeric("R", R)))
    if matrix.shape[1:] != (len(groups.names),) or np.ndim(value) > 1:
        raise ValueError(
            f"R must have a column for each of the {len(groups.names)} coefficients, and value "
            f"be the same for all groups; got shapes {matrix.shape} and {np.shape(value)}"
        )

    def test(pack: Pack) -> TestResult:
        columns = groups.columns(pack)
        if np.delete(matrix, columns, axis=1).any():
            blank: LibraryArray = np.full(len(pack.members), np.nan)
            df: LibraryArray = np.full(len(pack.members), len(matrix))
            return TestResult(statistic=blank, df=df, pvalue=blank)
        with pack.fit.on_device():
            return test_of(pack, matrix[:, columns])

    return groups.by_member(groups.over_packs(test))


def group_effects(groups: Groups) -> "dict[str, pd.Series]":
    """For each absorbed factor, a Series indexed by group and level."""
    import pandas as pd

    # With absorbed effects each pack is one group, and the packs are in the groups' order.
    found = groups.over_results(labelled_effects)
    with TABLE_LOCK:
        keys = groups.index[[pack.members[0] for pack in groups.packs]]
        return {
            name: pd.concat([own[name].iloc[0] for own in found], keys=keys).rename("effect")
            for name in found[0]
        }
