"""The coefficients of several fits side by side, with their intervals."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from robust_xp._common import options
from robust_xp._options.coefficient_names import places_of_terms
from robust_xp.plot._drawing import (
    COLOURS,
    GUIDE,
    PLAIN_TEXT,
    chosen_names,
    guide,
    legend,
    new_figure,
    short,
    style,
)
from robust_xp.plot._estimates import Estimates, Intervals, estimates_of

_MOST_COEFFICIENTS = 60
_CONSTANTS = ("const", "Intercept")
_MOST_SIZE_RATIO = 15.0
"""Coefficients share an axis up to this ratio of sizes. Beyond it, an interval shrinks to a dot."""


def coefficients(
    fits: Any,
    *,
    names: str | Sequence[str] | None = None,
    level: float = 0.95,
    kind: str | None = None,
    simultaneous: bool = False,
    figure: Figure | None = None,
) -> Figure:
    """Draw each coefficient with its confidence interval, for up to eight fits side by side.

    Coefficients of very different sizes get separate panels, each with its own axis. The levels of
    a factor share one.

    Args:
        fits: A fit, a list of fits, or a mapping from labels to fits. Each may also be a batch,
            the result of `robust_xp.bootstrap`, or a result of statsmodels.
        names: The coefficients to show, up to 60; by default all but the constant.
        level: The confidence level.
        kind: That of a bootstrap's intervals, as for its `conf_int`; by default "percentile".
        simultaneous: Draw intervals that hold together for all the coefficients shown. That takes
            a bootstrap; other results beside it keep their pointwise intervals.
        figure: An empty figure to draw on, in place of a new one from pyplot.

    Examples:
        >>> import robust_xp as rxp
        >>> data = rxp.datasets.load("salinity")
        >>> fits = [rxp.fit("salinity ~ .", data, method=method) for method in ("m", "mm")]
        >>> rxp.plot.coefficients(fits).savefig("coefficients.png")
    """
    intervals = Intervals.checked(level, kind)
    found = estimates_of(fits, intervals)
    known = list(dict.fromkeys(name for own in found for name in own.table.index))
    slopes = [name for name in known if name not in _CONSTANTS] or known
    shown = chosen_names(slopes if names is None else names, known, _MOST_COEFFICIENTS)
    if options.flag("simultaneous", simultaneous):
        intervals = intervals._replace(band=tuple(shown))
        found = estimates_of(fits, intervals)
    values = np.stack([own.table.reindex(shown).to_numpy(dtype=float) for own in found])
    panels = _by_size(values, _factors(shown, found))

    height = len(shown) * (0.2 + 0.13 * len(found)) + 0.45 * len(panels) + 0.9
    figure = figure or new_figure(7.0, height)
    axes = figure.subplots(len(panels), squeeze=False, height_ratios=list(map(len, panels)))[:, 0]
    for ax, rows in zip(axes, panels, strict=True):
        _panel(ax, [shown[row] for row in rows], values[:, rows])
    axes[-1].set_xlabel(f"Coefficient, with its {intervals.words}")
    place = "outside upper center" if figure.get_constrained_layout() else "upper center"
    legend(figure, [own.label for own in found], loc=place)
    return figure


def _factors(names: list[str], found: list[Estimates]) -> np.ndarray:
    """A code for each name, which the levels of a category or of its interaction share."""
    terms: dict[str, Any] = {}
    for own in found:
        known, levels = list(own.table.index), getattr(own.encode, "levels", {})
        for term, places in places_of_terms(own.encode, known).items():
            if levels.keys() & term:
                terms |= {_without_level(known[at]): term for at in places}
    keys = [terms.get(name, name) for name in map(_without_level, names)]
    return np.array([keys.index(key) for key in keys])


def _without_level(name: str) -> str:
    """This much is plain from the name alone, as it must be for a result of statsmodels."""
    return re.sub(r"\[T\.[^]]*\]", "[]", name)


def _by_size(values: np.ndarray, factors: np.ndarray) -> list[list[int]]:
    """The coefficients that can share an axis, in their own order."""
    size = np.where(np.isfinite(values), np.abs(values), 0.0).max(axis=(0, 2))
    size = np.array([size[factors == own].max() for own in factors])
    panels: list[list[int]] = []
    for row in np.argsort(-size, kind="stable"):
        if not panels or 0 < _MOST_SIZE_RATIO * size[row] < size[panels[-1][0]]:
            panels.append([])
        panels[-1].append(int(row))
    return sorted(map(sorted, panels))


def _panel(ax: Axes, names: list[str], values: np.ndarray) -> None:
    rows = np.arange(len(names))
    for at, (estimate, low, high) in enumerate(values.transpose(0, 2, 1)):
        heights = rows + (at - (len(values) - 1) / 2) / (len(values) + 1.5)
        ax.hlines(heights, low, high, color=COLOURS[at], linewidth=1.6)
        ax.plot(estimate, heights, linestyle="none", **style(at))
    guide(ax.axvline, 0.0)
    for row in rows[1:]:
        ax.axhline(row - 0.5, color=GUIDE, linewidth=0.4, alpha=0.4)
    ax.set_yticks(rows, list(map(short, names)), **PLAIN_TEXT)
    ax.set_ylim(len(names) - 0.5, -0.5)
    ax.tick_params(axis="y", length=0)
    ax.spines[["top", "right", "left"]].set_visible(False)
