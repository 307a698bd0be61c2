"""Estimates and intervals by name, from each kind of result that a plot may compare."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from robust_xp._backends import to_host
from robust_xp._bootstrap.draws import KINDS
from robust_xp._common import options
from robust_xp._common.cautions import withholding
from robust_xp._common.labels import Labels, label_text
from robust_xp._inference.intervals import confidence_level
from robust_xp._interface.draws import Bootstrap
from robust_xp._interface.fit import Fit
from robust_xp.plot._drawing import COLOURS


class Estimates(NamedTuple):
    label: str
    table: pd.DataFrame
    """By name: the estimate and the ends of its interval."""
    encode: Any
    """What made the columns of X, if that is known."""
    own: Labels | None
    """For a group of `by` with a design of its own, whose levels and base may differ."""


class Intervals(NamedTuple):
    level: float
    kind: str | None = None
    """That of a bootstrap's."""
    band: tuple[str, ...] | None = None
    """The coefficients whose intervals are to hold together."""

    @classmethod
    def checked(cls, level: Any, kind: Any) -> "Intervals":
        kind = None if kind is None else options.choice("kind", kind, KINDS)
        return cls(level=confidence_level(level), kind=kind)

    @property
    def words(self) -> str:
        return f"{100 * self.level:g}% {'interval' if self.band is None else 'simultaneous band'}"


def estimates_of(fits: Any, intervals: Intervals) -> list[Estimates]:
    if isinstance(fits, Mapping):
        given = [(label_text(label), fit) for label, fit in fits.items()]
    else:
        given = [("", fit) for fit in (fits if isinstance(fits, list | tuple) else [fits])]
    if intervals.band is not None and not any(isinstance(fit, Bootstrap) for _, fit in given):
        raise TypeError("a simultaneous band needs replicates; plot robust_xp.bootstrap(fit)")
    with withholding():  # The plot has warned of an unusual level; the fits need not.
        found = [own for label, fit in given for own in _estimates(fit, label, intervals)]
    if not 0 < len(found) <= len(COLOURS):
        raise ValueError(
            f"the plot shows 1 to {len(COLOURS)} fits, and not {len(found):,}"
            "; for the path of many, use fit.params.plot()"
        )
    if len({own.label for own in found}) == len(found):
        return found
    return [own._replace(label=f"({at}) {own.label}") for at, own in enumerate(found, 1)]


def _estimates(fit: Any, label: str, intervals: Intervals) -> Iterator[Estimates]:
    """One for each member of a batch. The default label is the member or the kind of fit."""
    members, encode, own_designs, level = None, None, {}, intervals.level
    if isinstance(fit, Fit):
        kind, names, ends = fit.method.upper(), fit.names, to_host(fit.conf_int(level))
        estimates = np.where(to_host(fit.aliased), np.nan, to_host(fit.coef))
        members, encode, own_designs = fit._index(), fit._source.labels.encode, _own_designs(fit)
    elif isinstance(fit, Bootstrap):
        kind, names, encode = "Bootstrap", fit.names, fit._encode
        ends = to_host(fit._intervals(level, intervals.kind or "percentile", intervals.band))
        estimates = np.where(to_host(fit._draws.aliased), np.nan, to_host(fit.estimate))
        members = fit._members if estimates.ndim == 2 else None
    elif hasattr(fit, "params") and hasattr(getattr(fit, "model", None), "exog_names"):
        kind, estimates = type(fit.model).__name__, np.asarray(fit.params)
        ends = np.asarray(fit.conf_int(alpha=1 - level))
        own = fit.params.index if isinstance(fit.params, pd.Series) else fit.model.exog_names
        names = tuple("const" if name == "Intercept" else str(name) for name in own)
    else:
        raise TypeError(
            f"expected a fit, a bootstrap or a result of statsmodels, not {type(fit).__name__}"
        )
    if not names:
        raise ValueError("a model of effects alone has no coefficient to plot")
    tables = np.concatenate([estimates[..., None], ends], axis=-1).reshape(-1, len(names), 3)
    for at, table in enumerate(tables):
        member = "" if estimates.ndim == 1 else label_text(at if members is None else members[at])
        own_label = ", ".join(filter(None, [label, member])) or kind
        if intervals.band is not None and not isinstance(fit, Bootstrap):
            own_label += " (pointwise)"
        frame = pd.DataFrame(table, list(names))
        yield Estimates(label=own_label, table=frame, encode=encode, own=own_designs.get(at))


def _own_designs(fit: Fit) -> dict[int, Labels]:
    packs = () if fit._groups is None else fit._groups.packs
    pairs = (pair for pack in packs for pair in zip(pack.members, pack.labels, strict=True))
    return {int(number): labels for number, labels in pairs if labels is not None}
