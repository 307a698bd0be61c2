"""The attributes by which `maketables.ETable` knows a fit."""

import sys
from types import ModuleType
from typing import TYPE_CHECKING, Any

from robust_xp._results.result import Result


def _plug_in() -> ModuleType:
    from robust_xp._report import plug_in  # It loads pandas.

    return plug_in


def hide_from_maketables(name: str) -> None:
    """For a property to call. It is then absent when maketables asks for it.

    maketables takes whatever has `params`, `bse` and `pvalues` for a result of statsmodels, before
    it looks for its own plug-in attributes. It would lose the response, the rows and the effects,
    and make up intervals from the normal.
    """
    if sys._getframe(2).f_globals.get("__name__") == "maketables.extractors":
        raise AttributeError(name)


class Tabulated:
    if TYPE_CHECKING:

        @property
        def _result(self) -> Result: ...

        @property
        def coef(self) -> Any: ...

    @property
    def __maketables_coef_table__(self) -> Any:
        # maketables would swallow an error here, so a batch is refused when asked for its response.
        return None if self.coef.ndim > 1 else _plug_in().coefficient_table(self._result)

    @property
    def __maketables_depvar__(self) -> str:
        if self.coef.ndim > 1:
            raise ValueError(
                "a column of the table is one fit, and this is a batch. Take each by member(), "
                "or use params, bse or summary().to_frame()"
            )
        return _plug_in().response(self._result)

    @property
    def __maketables_fixef_string__(self) -> str | None:
        return _plug_in().absorbed(self._result) or None

    @property
    def __maketables_var_labels__(self) -> dict[str, str]:
        return _plug_in().stand_ins(self._result)

    @property
    def __maketables_stat_labels__(self) -> dict[str, str]:
        return dict(_plug_in().STATISTIC_LABELS)

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return list(_plug_in().DEFAULT_STATISTICS)

    def __maketables_stat__(self, key: str) -> Any:
        return _plug_in().statistic(self._result, key)
