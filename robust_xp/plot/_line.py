"""The fitted line or curve of a fit in one variable."""

import numpy as np
from matplotlib.axes import Axes

from robust_xp._answers.rows import take_rows
from robust_xp._backends import to_host
from robust_xp._common.labels import NO_LABELS, Labelled
from robust_xp._interface.fit import Fit
from robust_xp._maths.scales import GROSS_MADS
from robust_xp._results.result import refuse_absorbed
from robust_xp.plot._curves import curve_of
from robust_xp.plot._drawing import (
    GUIDE,
    OUTLYING,
    PLAIN_TEXT,
    REGULAR,
    caption,
    new_figure,
    scatter,
    short,
)
from robust_xp.plot._naming import name_points
from robust_xp.plot._points import Points, choose_points

_MOST_SPANS = 8.0
"""A point this many widths of the bulk away would shrink the bulk to a tenth of the axis."""
_MARGIN = 0.03


def line(fit: Fit, *, level: float = 0.95, labels: int = 5, ax: Axes | None = None) -> Axes:
    """Draw the data, the fitted line and its confidence band, for a fit with one regressor.

    A formula in one variable, such as `x + I(x**2)` or `bs(x, df=5)`, gives a curve.
    Rows so far out that they would squash the rest are drawn as triangles on the edge.

    Args:
        fit: One fit, on any backend.
        level: The confidence level of the band, which holds for the mean at each point by itself.
        labels: How many of the worst outliers to name.
        ax: The axes to draw on, in place of a new figure from pyplot.

    Examples:
        >>> import robust_xp as rxp
        >>> fit = rxp.fit("salinity ~ discharge", rxp.datasets.load("salinity"))
        >>> rxp.plot.line(fit).figure.savefig("line.png")
    """
    points = choose_points(fit, labels)
    refuse_absorbed(fit._result, "a line", "each level has its own, so use diagnostics")
    curve = curve_of(fit._result, points.rows)
    true_x, true_y = curve.values, take_rows(fit._result.data.y[:, None], points.rows)[:, 0]
    x, y = _within_frame(true_x, points), _within_frame(true_y, points)

    ax = ax or new_figure(6.4, 4.4).subplots()
    ax.set_xlabel(short(curve.name), **PLAIN_TEXT)
    less = "" if fit._result.labels.offset is None else " less the offset"
    ax.set_ylabel(short(fit._result.labels.response or "y") + less, **PLAIN_TEXT)
    beyond = (x != true_x) | (y != true_y)
    scatter(ax, np.where(beyond, np.nan, x), y, points)
    if beyond.any():
        _draw_on_edge(ax, x, y, points, right=np.sign(true_x - x), up=np.sign(true_y - y))

    across = np.linspace(x.min(), x.max(), 200)
    grid = Labelled(values=curve.columns(across), labels=NO_LABELS)
    mean, band = to_host(fit.predict(grid)), to_host(fit.predict_interval(grid, level=level))
    ax.plot(across, mean, color="black", label=f"{fit.method.upper()} fit")
    label = f"{100 * level:g}% confidence band"
    ax.fill_between(across, *band.T, color=GUIDE, alpha=0.3, linewidth=0, label=label)
    ax.legend(frameon=False, loc="lower left", bbox_to_anchor=(0, 1), ncols=3)
    notes = [points.caption(), "Triangles on the edge are rows beyond it" * bool(beyond.any())]
    caption(ax, notes)
    name_points(ax, x, y, points.names)
    return ax


def _within_frame(values: np.ndarray, points: Points) -> np.ndarray:
    """The values, with far ones clipped. A compressed axis would bend the line."""
    bulk = values[points.sampled & ~points.outlying]
    if not len(bulk):
        return values
    apart = np.abs(bulk - np.median(bulk))
    if mad := np.median(apart):
        bulk = bulk[apart <= GROSS_MADS * mad]
    low, high, span = bulk.min(), bulk.max(), np.ptp(bulk)
    if not span or max(low - values.min(), values.max() - high) <= _MOST_SPANS * span:
        return values
    return np.clip(values, low - span, high + span)


def _draw_on_edge(
    ax: Axes, x: np.ndarray, y: np.ndarray, points: Points, *, right: np.ndarray, up: np.ndarray
) -> None:
    sideways = up == 0
    sides = {"^": up > 0, "v": up < 0, ">": sideways & (right > 0), "<": sideways & (right < 0)}
    for marker, rows in sides.items():
        colours = np.where(points.outlying[rows], OUTLYING, REGULAR)
        ax.scatter(x[rows], y[rows], s=30, c=colours, marker=marker, alpha=0.8, linewidths=0)
    for limit, values in (ax.set_xlim, x), (ax.set_ylim, y):
        if margin := _MARGIN * np.ptp(values):
            limit(values.min() - margin, values.max() + margin)
