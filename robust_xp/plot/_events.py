"""An event study: a term's coefficients over time, with its reference period at zero."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from robust_xp._common import options
from robust_xp._common.labels import named
from robust_xp._formula.indicators import level_text
from robust_xp.plot._drawing import (
    COLOURS,
    GUIDE,
    PLAIN_TEXT,
    caption,
    legend,
    new_figure,
    short,
    style,
)
from robust_xp.plot._estimates import Intervals, estimates_of
from robust_xp.plot._periods import Course, courses_of
from robust_xp.plot._time_axis import set_ticks, time_axis

_MOST_STEPS = 5
"""A reference so many steps from every other period is a code, such as -99, and is no time."""
_SPREAD = 0.5
"""The share of a step over which several fits stand side by side, short of the mark at its half."""


def events(
    fits: Any,
    term: str | None = None,
    *,
    level: float = 0.95,
    kind: str | None = None,
    simultaneous: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """Draw an event study: each period's coefficient with its confidence interval.

    The reference period is a hollow marker at zero, and a dotted line parts it from the next.
    A reference far from the other periods, such as the code -1000, is left out.

    Args:
        fits: A fit of a formula, a list of up to eight, or a mapping from labels to fits. Each may
            also be a batch, or the result of `robust_xp.bootstrap`.
        term: The term to draw, such as "C(year)", or its variable, "year". By default it is the
            formula's one `i()`.
        level: The confidence level, which by default holds for each period by itself.
        kind: That of a bootstrap's intervals, as for its `conf_int`; by default "percentile".
        simultaneous: Draw intervals that hold together for all the periods shown. That takes
            a bootstrap; other results beside it keep their pointwise intervals.
        ax: The axes to draw on, in place of a new figure from pyplot.

    Examples:
        >>> import numpy as np
        >>> import robust_xp as rxp
        >>> unit, period = np.divmod(np.arange(800), 8)
        >>> data = {"unit": unit, "period": period - 4, "treated": unit < 50}
        >>> data["y"] = data["treated"] * (period >= 4) + np.random.default_rng(0).normal(size=800)
        >>> fit = rxp.fit("y ~ i(period, treated, ref=-1) | unit + period", data)
        >>> rxp.plot.events(fit).figure.savefig("events.png")
    """
    intervals = Intervals.checked(level, kind)
    courses = courses_of(estimates_of(fits, intervals), term)
    if options.flag("simultaneous", simultaneous):
        intervals = intervals._replace(band=tuple(name for own in courses for name in own.names))
        courses = courses_of(estimates_of(fits, intervals), term)
    if len(courses) > len(COLOURS):
        raise ValueError(
            f"the plot shows up to {len(COLOURS)} series, and the fits have {len(courses):,}: one "
            "for each level of the second variable of i()"
        )
    axis = time_axis([course.periods for course in courses])
    times = [axis.at(course.periods) for course in courses]
    pairs = list(zip(courses, times, strict=True))
    estimated = np.concatenate([x[np.isfinite(course.values[:, 0])] for course, x in pairs])
    if not len(estimated):
        raise ValueError(
            f"no period of {courses[0].time} has an estimate: each is aliased, or the fit failed"
        )
    shown = _shown(np.unique(estimated), np.concatenate([x[p.is_reference] for p, x in pairs]))
    step = float(np.diff(shown).min()) if len(shown) > 1 else 1.0

    ax = ax or new_figure(6.4, 4.0).subplots()
    marks = set()
    for at, (course, x) in enumerate(pairs):
        is_reference = course.is_reference & np.isin(x, shown)
        aside = _SPREAD * step * (at - (len(courses) - 1) / 2) / len(courses)
        _draw(ax, x + aside, course.values, is_reference, at)
        if len(before := x[is_reference & (x < shown[-1])]):
            marks.add((before.max() + x[x > before.max()].min(initial=shown[-1])) / 2)
    ax.axhline(0.0, color=GUIDE, linewidth=0.8, zorder=0)
    for mark in sorted(marks):
        ax.axvline(mark, color=GUIDE, linewidth=0.9, linestyle=":", zorder=0)
    margin = max(step / 2, 0.02 * np.ptp(shown))
    ax.set_xlim(shown[0] - margin, shown[-1] + margin)
    set_ticks(ax, axis, shown, step)
    _label(ax, courses, intervals)
    caption(ax, [note for course, x in pairs for note in _gaps(course, x)])
    return ax


def _shown(estimated: np.ndarray, references: np.ndarray) -> np.ndarray:
    """The sorted times that have an estimate, and the references that are near them."""

    def distance(time: float) -> float:
        return float(np.abs(shown - time).min())

    shown = estimated
    for time in sorted(references, key=distance):
        if len(shown) == 1 or distance(time) <= _MOST_STEPS * np.diff(shown).max():
            shown = np.union1d(shown, [time])
    return shown


def _draw(ax: Axes, x: np.ndarray, values: np.ndarray, is_reference: np.ndarray, at: int) -> None:
    estimate, low, high = values.T
    has_estimate, has_interval = np.isfinite(estimate), np.isfinite(values).all(axis=1)
    look: dict[str, Any] = style(at) | {"linestyle": "none"}
    ax.vlines(x[has_interval], low[has_interval], high[has_interval], COLOURS[at], lw=1.4)
    ax.plot(x[has_estimate], estimate[has_estimate], **look)
    ax.plot(x[is_reference], np.zeros(is_reference.sum()), markerfacecolor="white", **look)


def _label(ax: Axes, courses: list[Course], intervals: Intervals) -> None:
    times = dict.fromkeys(course.time for course in courses)
    ax.set_xlabel(short(", ".join(times)), **PLAIN_TEXT)
    responses = {course.response for course in courses}
    subject = f"Effect on {short(responses.pop(), 24)}" if len(responses) == 1 else "Effect"
    ax.set_ylabel(f"{subject}, with {intervals.words}", **PLAIN_TEXT)
    ax.spines[["top", "right"]].set_visible(False)
    if len(courses) > 1:
        legend(ax, [course.label for course in courses], loc="lower left", bbox_to_anchor=(0, 1))


def _gaps(course: Course, x: np.ndarray) -> list[str]:
    """Words for what is not drawn, so that a gap is not read as a period without data."""
    order = np.argsort(x)
    periods, finite = course.periods[order], np.isfinite(course.values[order])
    lacking = {
        "No estimate": ~finite[:, 0] & ~course.is_reference[order],
        "No interval": finite[:, 0] & ~finite.all(axis=1),
    }
    whose = f" ({short(course.label, 24)})" if course.label else ""
    return [
        f"{what} for {short(named(map(level_text, periods[flags])), 60)}{whose}"
        for what, flags in lacking.items()
        if flags.any()
    ]
