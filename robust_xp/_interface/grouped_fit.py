"""The result of `rxp.fit(..., by=)`: a batch whose members have rows of their own."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from robust_xp._backends import NUMPY, LibraryArray, to_host
from robust_xp._backends.host import matching
from robust_xp._common import stored
from robust_xp._common.cautions import Caution
from robust_xp._common.labels import Labelled, Labels
from robust_xp._common.status import Status
from robust_xp._common.table_lock import TABLE_LOCK
from robust_xp._formula.absorbed import crossed
from robust_xp._inference import goodness
from robust_xp._inference.hypotheses import TestResult
from robust_xp._interface.fit import Fit
from robust_xp._interface.group_cautions import group_cautions, group_notes
from robust_xp._interface.groups import Groups, Pack
from robust_xp._maths.scales import OUTLIER_CUTOFF
from robust_xp._options.inputs import is_plain
from robust_xp._options.restrictions import Coefficients, by_name
from robust_xp._report.frames import by_row
from robust_xp._report.summary import Summary, summarise_groups
from robust_xp._results.result import Result, raw_stage, s_stage
from robust_xp._rows.arguments import numeric
from robust_xp._tables import frames
from robust_xp._tables.table import Table, Use, as_table, listed


def _by_member(name: str, blank: Any = np.nan, axes: tuple[int, ...] = ()) -> Any:
    def values(self: "GroupedFit") -> LibraryArray:
        found = self._groups.gathered(self._each(lambda fit: getattr(fit, name)), blank, axes)
        return None if found is None else NUMPY.memory.frozen(found)

    return property(values, doc=getattr(Fit, name).__doc__)


@dataclass(frozen=True, eq=False, repr=False)
class GroupStatistics:
    """Those of `Statistics`, with a value for each group."""

    _groups: Groups

    def __getattr__(self, name: str) -> LibraryArray:
        if name not in goodness.NAMES:
            raise AttributeError(f"there is no statistic {name!r}")
        packs = self._groups.packs
        return self._groups.gathered([getattr(Fit(pack.fit).stats, name) for pack in packs])

    def __dir__(self) -> list[str]:
        return list(goodness.NAMES)

    def __reduce__(self) -> tuple[Any, ...]:
        return stored.reduced(self)

    __repr__ = goodness.Statistics.__repr__


class GroupedFit(Fit):
    """Values have one entry for each of the `members`, or for each row of the table.

    A coefficient that a group does not have, as for a level that it lacks, is NaN and aliased.
    """

    _fields = ("_groups",)
    _groups: Groups

    def __init__(self, _groups: Groups) -> None:
        object.__setattr__(self, "_groups", _groups)

    @property
    def _result(self) -> Result:
        raise ValueError("this is not offered for a fit with by; fit the group by itself")

    def _each(self, value: Callable[[Fit], Any]) -> list[Any]:
        return self._groups.over_packs(lambda pack: value(Fit(pack.fit)))

    coef = _by_member("coef", axes=(1,))
    scale = _by_member("scale")
    cov = _by_member("cov", axes=(1, 2))
    stderr = _by_member("stderr", axes=(1,))
    zvalues = _by_member("zvalues", axes=(1,))
    pvalues = _by_member("pvalues", axes=(1,))
    aliased = _by_member("aliased", True, (1,))
    n_obs = _by_member("n_obs", 0)
    status = _by_member("status", Status.INVALID)
    converged = _by_member("converged", False)
    n_iter = _by_member("n_iter", 0)

    @property
    def n_dropped(self) -> LibraryArray:
        values = self._each(lambda fit: fit.n_dropped)
        return NUMPY.memory.frozen(self._groups.gathered(values, self._groups.dropped))

    @property
    def df(self) -> LibraryArray | None:
        own = self._groups.packs[0].fit.plan.effective_df
        values = self._each(lambda fit: fit.df)
        found = self._groups.gathered(values, np.nan if own else 0, (1,) * own)
        return None if found is None else NUMPY.memory.frozen(found)

    @property
    def names(self) -> tuple[str, ...]:
        return self._groups.names

    @property
    def members(self) -> pd.Index:
        return self._groups.index.copy()

    @property
    def method(self) -> str:
        return self._groups.packs[0].fit.method

    @property
    def effects(self) -> dict[str, Any]:
        """Each Series is indexed by group and level."""
        # With absorbed effects each pack is one group, and they are in order.
        found = self._each(lambda fit: fit.effects)
        with TABLE_LOCK:
            keys = self._groups.index[[pack.members[0] for pack in self._groups.packs]]
            return {
                name: pd.concat([own[name].iloc[0] for own in found], keys=keys).rename("effect")
                for name in found[0]
            }

    @property
    def fitted(self) -> LibraryArray:
        values = self._groups.in_table_order(self._each(lambda fit: fit.fitted))
        return values if (offset := self._groups.labels.offset) is None else values + offset

    @property
    def residuals(self) -> LibraryArray:
        return self._groups.in_table_order(self._each(lambda fit: fit.residuals))

    @property
    def robust_weights(self) -> LibraryArray:
        weights = self._groups.in_table_order(self._each(lambda fit: fit.robust_weights))
        return np.where(self._groups.codes < 0, 0.0, weights).astype(weights.dtype)

    def outliers(self, cutoff: float = OUTLIER_CUTOFF) -> LibraryArray:
        return self._groups.in_table_order(self._each(lambda fit: fit.outliers(cutoff)), False)

    def to_frame(self) -> pd.DataFrame:
        return by_row(self._per_row(), self._groups.labels, None)

    def _index(self) -> pd.Index:
        return self.members

    @property
    def cautions(self) -> tuple[Caution, ...]:
        return self._cautions

    @functools.cached_property
    def _cautions(self) -> tuple[Caution, ...]:
        return group_cautions(self._groups)

    @property
    def stats(self) -> Any:
        return GroupStatistics(self._groups)

    @property
    def s_fit(self) -> Fit | None:
        return self._stage(s_stage)

    @property
    def raw_fit(self) -> Fit | None:
        return self._stage(raw_stage)

    def _stage(self, of: Callable[[Result], Result | None]) -> Fit | None:
        stages = [(pack, of(pack.fit)) for pack in self._groups.packs]
        packs = tuple(pack._replace(fit=stage) for pack, stage in stages if stage is not None)
        return GroupedFit(replace(self._groups, packs=packs)) if packs else None

    def summary(self) -> Summary:
        return self._summary(in_full=False)

    def _summary(self, in_full: bool) -> Summary:
        return summarise_groups(self, group_notes(self._groups), in_full)

    def conf_int(self, level: float = 0.95) -> LibraryArray:
        return self._groups.gathered(self._each(lambda fit: fit.conf_int(level)), axes=(1,))

    def predict(self, X: Any, *, absorb: Any = None) -> LibraryArray:
        """(m,), each row by its own group's fit; (groups, m) if X lacks the columns of `by`."""
        return self._predicted(X, (), lambda fit, rows, _: fit.predict(rows, absorb=absorb))

    def predictor(self) -> NoReturn:
        raise ValueError("a fit with by has no predictor, as each row needs its group; use predict")

    def predict_interval(
        self, X: Any, kind: str = "mean", level: float = 0.95, *, weights: Any = None
    ) -> LibraryArray:
        if not (is_plain(weights) or isinstance(weights, int | float)):
            weights = frames.weights_for(X, weights)
        weights = None if weights is None else numeric("weights", weights)
        if np.size(weights) > 1 and np.shape(weights) != (self._table(X).n_rows,):
            raise ValueError("weights must be one number, or one for each of the new rows")

        def ends(fit: Fit, rows: Any, places: np.ndarray) -> LibraryArray:
            own = weights[places] if np.size(weights) > 1 else weights
            return fit.predict_interval(rows, kind, level, weights=own)

        return self._predicted(X, (2,), ends)

    def wald_test(self, R: Any, value: Any = 0) -> TestResult:
        first = self._groups.packs[0].fit
        known = Coefficients(self.names, first.intercept, self._groups.labels, self.aliased)
        R, value = by_name(known, R, value)
        R = np.atleast_2d(numeric("R", R))
        if R.shape[1:] != (len(self.names),) or np.ndim(value) > 1:
            raise ValueError(
                f"R must have a column for each of the {len(self.names)} coefficients, and value "
                f"be the same for all groups; got shapes {R.shape} and {np.shape(value)}"
            )

        def test(pack: Pack) -> TestResult:
            columns, blank = self._groups.columns(pack), np.full(len(pack.members), np.nan)
            if np.delete(R, columns, axis=1).any():
                return TestResult(blank, np.full(blank.shape, len(R)), blank)
            return Fit(pack.fit).wald_test(R[:, columns], value)

        return self._test(self._groups.over_packs(test))

    def bias_test(self, against: str = "ols") -> TestResult:
        return self._test(self._each(lambda fit: fit.bias_test(against)))

    def _test(self, tests: list[TestResult]) -> TestResult:
        parts = zip(zip(*tests, strict=True), (np.nan, 0, np.nan), strict=True)
        return TestResult(*(self._groups.gathered(list(part), blank) for part, blank in parts))

    def _table(self, X: Any) -> Table:
        if (table := as_table(X)) is None:
            raise TypeError(
                f"a fit with by predicts from a table in memory, not {type(X).__name__}"
            )
        return table.cached()

    def _rows_of_members(self, table: Table) -> dict[int, np.ndarray] | None:
        """None if the table does not say which group a row is in."""
        index = self._groups.index
        if not any(map(table.find, index.names)):
            return None
        if computed := list(filter(table.find, self._groups.computed_keys)):
            raise ValueError(
                f"the groups were given as labels that have the name of the column {computed[0]}, "
                "but other values. Put them in a column of their own, and name that as by="
            )
        codes, labels = crossed(index.names, [table.column(n, Use.LABELS) for n in index.names])
        places = matching(index.to_flat_index(), labels.to_flat_index())
        if (places < 0).any():
            raise ValueError(f"the fit has no group {listed(labels[places < 0])}")
        found = pd.Series(codes).groupby(codes).indices
        return {int(places[code]): rows for code, rows in found.items() if code >= 0}

    def _predicted(
        self, X: Any, core: tuple[int, ...], predict: Callable[..., LibraryArray]
    ) -> LibraryArray:
        groups, table = self._groups, self._table(X)
        wanted, everywhere = self._rows_of_members(table), np.arange(table.n_rows)
        shape = (table.n_rows,) if wanted is not None else (len(groups.index), table.n_rows)
        found = np.full((*shape, *core), np.nan, self.scale.dtype)
        encoding: Any = groups.labels.encode
        # Either call refuses levels that no group has. Those that only some lack are NaN.
        shared = None
        if any(own is None for pack in groups.packs for own in pack.labels):
            shared = encoding(table)
        elif not encoding.bound_to_table:
            encoding.checked_factors(table)

        def encoded(own: Any, rows: np.ndarray) -> Labelled:
            if own is not None or shared is None:
                return own.encode(table.take(rows), strict=False)
            offset = shared.labels.offset
            return Labelled(
                shared.values[rows], Labels(offset=offset if offset is None else offset[rows])
            )

        def of_pack(pack: Pack) -> None:
            for at, number in enumerate(pack.members):
                if (rows := everywhere if wanted is None else wanted.get(number)) is None:
                    continue
                try:
                    own = predict(Fit(groups.alone(pack, at)), encoded(pack.labels[at], rows), rows)
                except ValueError as error:
                    raise ValueError(f"in group {groups.index[number]}: {error}") from error
                found[number if wanted is None else rows] = to_host(own)

        groups.over_packs(of_pack)
        return found

    def __repr__(self) -> str:
        shown = (
            f"{len(self.names):,} coefficients" if self._groups.is_sparse else f"coef={self.coef!r}"
        )
        return f"<{self.method.upper()} fit of {len(self.members):,} groups: {shown}>"
