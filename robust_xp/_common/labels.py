"""Names that travel with a design matrix, from a table or a formula to its fit."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from robust_xp._common.cautions import Caution

SHUFFLED = (
    "this Dask frame is shuffled (by sort_values, set_index, shuffle or merge), so its rows may "
    "come in another order each time that it is computed; call persist() on it first"
)
WEIGHTS = ("weights", "freq_weights", "case_weights")
SAMPLE = "sample"
"""The option that flags the rows to fit. It is read as weights are, and then joins them."""
GROUP_KEYS = ("groups", "the second column of groups")
"""Each way of clustering is read as an argument of its own, under these names."""


class CodedFactor(NamedTuple):
    """A category of a formula, so that a caution can name one of its levels."""

    name: str
    levels: Any
    codes: Any
    """Each row's position among the levels."""
    columns: tuple[int, ...]
    """The columns of X that depend on it."""
    base: int | None = 0
    """The position of the level that the others are compared with; None for other contrasts."""


class AbsorbedFactor(NamedTuple):
    name: str
    levels: Any
    """A pandas index; None for labels that JAX traced."""
    may_be_computed: bool = False
    """Whether they came as a lone series of numbers, whose name may be that of another column."""
    variables: tuple[str, ...] = ()
    """The names of those in which each level has its own slope."""

    @property
    def text(self) -> str:
        """As in a formula."""
        return f"{self.name}[{', '.join(self.variables)}]" if self.variables else self.name


class LevelCodes(NamedTuple):
    """Labels that are coded already, which `absorb` takes in place of a column."""

    name: str
    codes: Any
    """Each row's position among the levels, or −1."""
    levels: Any
    variables: tuple[tuple[str, Any], ...] = ()
    """The name and the values of each variable in which the levels have their own slopes."""


class Dimensions(NamedTuple):
    """The names and coordinates of xarray's dimensions."""

    rows: Any
    batch: tuple[Any, ...]
    order: tuple[Any, ...]
    """All of them, as y had them."""
    coordinates: dict[Any, tuple[tuple[Any, ...], Any, dict[Any, Any]]]
    """For each its dimensions, values and attributes."""
    stacked: dict[Any, tuple[Any, ...]]
    """For a dimension that has a MultiIndex, the coordinates that are its levels."""


@dataclass(frozen=True, eq=False)
class Labels:
    """What a table knew about its numbers. `_storage/labels.py` says which fields are stored."""

    columns: tuple[str, ...] | None = None
    """Names of the columns of X, without the constant that `intercept=True` adds."""
    response: str | None = None
    rows: Any = None
    """One label a row, indexed by position; None where rows have only positions."""
    encode: Callable[..., Any] | None = None
    """Turns what `predict` was given into an array with the columns of X.

    With `strict=False`, a row with a level that the fit has not seen is NaN, and no error.
    """
    factors: tuple[CodedFactor, ...] = ()
    offset: Any = None
    """The part of each row's fitted value that has no coefficient, and was taken from y."""
    cautions: tuple[Caution, ...] = ()
    """What was doubtful in making the columns."""
    has_constant: bool = False
    """Whether X has a column of ones named const, as statsmodels' `add_constant` makes."""
    shuffled: bool = False
    """Whether the rows come in another order each time that they are computed."""
    table: Any = None
    """A formula's table, whose other columns a bootstrap may name."""
    absorbed: tuple[AbsorbedFactor, ...] = ()
    absorb: tuple[LevelCodes, ...] | None = None
    """The factors after a formula's bar, on their way to an estimator or a prediction."""
    members: Any = None
    """The columns of a frame of responses or of weights, which is a batch."""
    lazy_rows: Any = None
    """The index of a Dask frame."""
    variables: tuple[Any, ...] | None = None
    """What a formula expanded into X: for each variable its column there, or else its values."""
    rounding: Any = None
    """Typical errors of X, where columns were stored in float32, on their way to an estimator."""
    dimensions: Dimensions | None = None
    sample: str | None = None
    """The option `sample`, in words."""

    def of_rows(self, rows: Any) -> "Labels":
        """With what a formula knows of each row cut down to these. `rows` is left as it is."""

        def levels(own: LevelCodes) -> LevelCodes:
            variables = tuple((name, values[rows]) for name, values in own.variables)
            return own._replace(codes=own.codes[rows], variables=variables)

        return replace(
            self,
            factors=tuple(own._replace(codes=own.codes[rows]) for own in self.factors),
            variables=self.variables
            and tuple(own if isinstance(own, int) else own[rows] for own in self.variables),
            offset=None if self.offset is None else self.offset[rows],
            absorb=self.absorb and tuple(map(levels, self.absorb)),
        )

    def coefficient_names(self, k: int, intercept: bool) -> tuple[str, ...]:
        """For an X of k columns."""
        columns = self.columns or tuple(f"x{j + 1}" for j in range(k))
        added = "Intercept" if "const" in columns else "const"
        return (added, *columns) if intercept else tuple(columns)

    def row_name(self, row: int) -> str:
        return f"row {row}" if self.rows is None else f"row {row} (label {self.rows[row]})"


NO_LABELS = Labels()


class Labelled(NamedTuple):
    """An X with its labels, which every estimator accepts in place of a bare array."""

    values: Any
    labels: Labels


_MOST_NAMED = 8


def named(words: Iterable[str], separator: str = ", ") -> str:
    words = list(words)
    more = f" and {len(words) - _MOST_NAMED} more" if len(words) > _MOST_NAMED else ""
    return separator.join(words[:_MOST_NAMED]) + more


def label_text(label: Any) -> str:
    if isinstance(label, tuple):
        return f"({', '.join(map(label_text, label))})"
    text = str(label)
    return text.removesuffix(" 00:00:00") if hasattr(label, "hour") else text


def flagged_names(names: tuple[str, ...], flags: Any) -> list[str]:
    """The names that are flagged in any member."""
    anywhere = flags.reshape(-1, len(names)).any(axis=0)
    return [name for name, flagged in zip(names, anywhere, strict=True) if flagged]
