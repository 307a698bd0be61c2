"""pandas objects in which a coefficient is also found as the formula spelt it.

Whatever is computed from one, and its pickle, is a plain Series or frame.
"""

from collections.abc import Sequence
from typing import Any, TypeVar

import pandas as pd

from robust_xp._common.spelling import may_be_respelt, respelt

Pandas = TypeVar("Pandas", pd.Series, pd.DataFrame)


def _own(key: Any, labels: pd.Index) -> Any:
    if isinstance(key, list):
        return [_own(one, labels) for one in key]
    is_name = isinstance(key, str) and labels.inferred_type == "string"
    return respelt(key, labels) if is_name else key


class _Locator:
    """`loc` or `at`."""

    def __init__(self, plain: Any, axes: list[pd.Index]) -> None:
        self._plain, self._axes = plain, axes

    def _key(self, key: Any) -> Any:
        if isinstance(key, tuple) and len(key) == len(self._axes):
            return tuple(map(_own, key, self._axes))
        return _own(key, self._axes[0])

    def __getitem__(self, key: Any) -> Any:
        return self._plain[self._key(key)]

    def __setitem__(self, key: Any, value: Any) -> None:
        self._plain[self._key(key)] = value

    def __getattr__(self, name: str) -> Any:
        return getattr(self._plain, name)

    def __call__(self, axis: Any = None) -> Any:
        return self._plain(axis)


class _ByName:
    axes: Any

    def __getitem__(self, key: Any) -> Any:
        return super().__getitem__(_own(key, self.axes[-1]))  # type: ignore[misc]

    def __contains__(self, key: Any) -> bool:
        return _own(key, self.axes[-1]) in self.axes[-1]

    @property
    def loc(self) -> Any:
        return _Locator(super().loc, self.axes)  # type: ignore[misc]

    @property
    def at(self) -> Any:
        return _Locator(super().at, self.axes)  # type: ignore[misc]

    def __reduce_ex__(self, protocol: Any) -> Any:
        plain = pd.Series if isinstance(self, pd.Series) else pd.DataFrame
        return plain, (plain(self),)


class Series(_ByName, pd.Series):
    pass


class DataFrame(_ByName, pd.DataFrame):
    pass


def with_spellings(values: Pandas, names: Sequence[Any]) -> Pandas:
    """It stays a plain one unless some of the `names` may have been spelt otherwise."""
    if not any(isinstance(name, str) and may_be_respelt(name) for name in names):
        return values
    return (Series if isinstance(values, pd.Series) else DataFrame)(values)
