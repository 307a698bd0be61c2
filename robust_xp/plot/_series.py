"""Actual, fitted and residual values over time."""

import numpy as np
from matplotlib.figure import Figure

from robust_xp._backends import to_host
from robust_xp._inference.intervals import has_precisions
from robust_xp._interface.fit import Fit
from robust_xp._maths.scales import OUTLIER_CUTOFF
from robust_xp.plot._drawing import GUIDE, OUTLYING, PLAIN_TEXT, REGULAR, guide, new_figure, short
from robust_xp.plot._naming import name_points
from robust_xp.plot._points import choose_points
from robust_xp.plot._row_axis import row_axis
from robust_xp.plot._tails import compress_gross_values


def series(fit: Fit, *, labels: int = 5, figure: Figure | None = None) -> Figure:
    """Draw the actual and the fitted values over time, and below them the residuals.

    Time is the table's index, or else the order of the rows. Rows that took no part leave gaps.

    Args:
        fit: One fit, on any backend.
        labels: How many of the worst outliers to name.
        figure: An empty figure to draw on, in place of a new one from pyplot.

    Examples:
        >>> import robust_xp as rxp
        >>> fit = rxp.fit("salinity ~ lag + discharge", rxp.datasets.load("salinity"))
        >>> rxp.plot.series(fit).savefig("series.png")
    """
    points, result = choose_points(fit, labels), fit._result
    rows = np.arange(points.in_use[0], points.in_use[-1] + 1)
    fitted, residuals = (
        np.where(np.isin(rows, points.in_use), to_host(own)[rows], np.nan).astype(np.float64)
        for own in (fit.fitted, fit.residuals)
    )
    actual, marked = fitted + residuals, points.rows - rows[0]

    figure = figure or new_figure(9, 5.6)
    upper, lower = figure.subplots(2, sharex=True, height_ratios=[3, 2])
    time = row_axis(lower, result, rows, in_order=True)
    upper.set_ylabel(short(result.labels.response or "y"), **PLAIN_TEXT)
    lower.set_ylabel("Residual")
    compress_gross_values(upper, "y", actual[marked])
    compress_gross_values(lower, "y", residuals[marked])
    # A row between two gaps makes no line, so it gets a dot.
    alone = np.convolve(~np.isnan(actual), [1, -1, 1], "full")[1:-1] < 0
    dots = {"marker": ".", "markevery": alone} if alone.any() else {}
    upper.plot(time, actual, color=REGULAR, linewidth=1.1, label="Actual", **dots)
    upper.plot(time, fitted, color="black", linewidth=0.9, label="Fitted", **dots)
    lower.plot(time, residuals, color=REGULAR, linewidth=0.9, **dots)
    lower.axhline(0.0, color=GUIDE, linewidth=0.8, zorder=0)
    outliers = marked[points.outlying]
    for ax, values in (upper, actual), (lower, residuals):
        label = "Outlier" if len(outliers) else None
        ax.scatter(
            time[outliers], values[outliers], 16, OUTLYING, marker="D", zorder=3, label=label
        )
        ax.spines[["top", "right"]].set_visible(False)
    if (cutoff := OUTLIER_CUTOFF * float(to_host(fit.scale))) and not has_precisions(result):
        guide(lower.axhline, -cutoff, cutoff)
    upper.legend(frameon=False, loc="lower right", bbox_to_anchor=(1, 1), ncols=3)
    upper.set_title(f"{fit.method.upper()} fit", loc="left")
    name_points(lower, time[marked], residuals[marked], points.names)
    return figure
