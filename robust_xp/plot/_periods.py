"""Which term of a formula is an event study, and which of its coefficients belongs to which period.

A period that has no coefficient is a reference.
"""

from collections import defaultdict
from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from robust_xp._formula.encoding import Encoding
from robust_xp._formula.indicators import cells, level_text
from robust_xp._tables.table import listed
from robust_xp.plot._estimates import Estimates


class Course(NamedTuple):
    """One fit's estimates over time, or those for one level of the category that it multiplies."""

    label: str
    time: str
    response: str
    periods: pd.Index
    names: list[str]
    """Those of their coefficients."""
    is_reference: np.ndarray
    values: np.ndarray
    """(periods, 3): the estimate and the ends of its interval. NaN where there is none."""


class _Term(NamedTuple):
    factors: tuple[str, ...]
    period: str
    """The factor that is the period."""
    time: str
    """The variable behind that factor."""

    @property
    def text(self) -> str:
        return ":".join(self.factors)


def _terms(encoding: Encoding) -> Iterator[_Term]:
    """Those with one category, which numbers may multiply."""
    calls = encoding.indicators
    for factors in encoding.model.terms:
        match [text for text in factors if text in encoding.levels]:
            case [period] if period in calls:
                yield _Term(factors=factors, period=period, time=calls[period].name)
            case [period]:
                read = set(encoding.model.factors[period].columns.values())
                time = read.pop() if len(read) == 1 else period
                yield _Term(factors=factors, period=period, time=time)


def _squeezed(text: str) -> str:
    return "".join(text.replace('"', "'").replace("`", "").split())


def _chosen(encoding: Encoding, name: str | None) -> _Term:
    terms = list(_terms(encoding))
    if name is None:
        found = [term for term in terms if term.period in encoding.indicators]
    else:
        found = [term for term in terms if _squeezed(term.text) == _squeezed(name)]
        found = found or [term for term in terms if _squeezed(term.time) == _squeezed(name)]
    if len(found) == 1:
        return found[0]
    if not terms:
        raise ValueError(
            'an event study needs a term with a level for each period, as in "y ~ i(period, '
            'ref=-1) | unit + year", and the formula has none'
        )
    subject = "with i()" if name is None else f"named {name!r}"
    trouble = f"several terms {subject}" if found else f"no term {subject}"
    known = listed(term.text for term in found or terms)
    raise ValueError(f"the formula has {trouble}; choose among {known} with term=")


def _names(encoding: Encoding, term: _Term, present: Collection[str]) -> dict[str, list[str]]:
    """Each period's coefficient, whether or not it is `present`, by the label of the course."""

    def in_term(part: str) -> str:
        return ":".join(part if text == term.period else text for text in term.factors)

    if (call := encoding.indicators.get(term.period)) is None:
        # A category has no T. in its names where it has no base level.
        for prefix in ("", "T."):
            levels = encoding.levels[term.period]
            names = [in_term(f"{term.period}[{prefix}{level}]") for level in levels]
            if any(name in present for name in names):
                break
        return {"": names}
    found = defaultdict(list)
    for name, cell in cells(call, term.period, encoding.levels).items():
        label = ""
        if call.partner is not None and cell.partner_level is not None:
            level = encoding.levels[call.partner].tolist()[cell.partner_level]
            label = f"{call.partner_name} = {level_text(level)}"
        found[label].append(in_term(name))
    return found


def _courses(fit: Estimates, source: Estimates, name: str | None, alone: bool) -> Iterator[Course]:
    """The estimates of `fit`, at the periods and with the references of `source`."""
    encoding, present = source.encode, set(source.table.index)
    term = _chosen(encoding, name)
    usual = _names(encoding, term, present)
    labels = [label for label, names in usual.items() if fit.table.index.isin(names).any()]
    if not labels:
        raise ValueError(
            f"{fit.label} has no coefficient for each period of {term.text}; it needs a dummy "
            "for each, under the names that the formula gives them, times at most single columns"
        )
    if fit.own is not None:
        assert isinstance(fit.own.encode, Encoding)
        encoding, present = fit.own.encode, set(fit.own.columns or ())
    for label, names in _names(encoding, term, present).items():
        if label in labels:
            yield Course(
                label=", ".join(filter(None, ["" if alone else fit.label, label])),
                time=term.time,
                response=encoding.model.response.text,
                periods=encoding.levels[term.period],
                names=names,
                is_reference=np.array([own not in present for own in names]),
                values=fit.table.reindex(names).to_numpy(dtype=float),
            )


def courses_of(fits: list[Estimates], name: str | None) -> list[Course]:
    """A result that has only names takes the periods of the first that has a formula."""
    if not (name is None or isinstance(name, str)):
        raise TypeError(f'term must be text such as "i(period, ref=-1)"; got {name!r}')
    with_formula = [fit for fit in fits if isinstance(fit.encode, Encoding)]
    if not with_formula:
        raise ValueError(
            "an event study takes its periods from a formula of robust_xp.fit. An unpickled "
            "bootstrap or a result of statsmodels must be in a list with such a fit, and a "
            "function from map must keep the names of the coefficients"
        )
    courses: list[Course] = []
    for fit in fits:
        source = fit if isinstance(fit.encode, Encoding) else with_formula[0]
        courses += _courses(fit, source, name, alone=len(fits) == 1)
    return courses
