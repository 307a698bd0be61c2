"""The fitted line of a fit with one regressor."""

import numpy as np
from matplotlib.axes import Axes

from robust_xp._backends import to_host
from robust_xp._common.labels import NO_LABELS, Labelled
from robust_xp._inference.result import refuse_absorbed
from robust_xp._interface.fit import Fit
from robust_xp.plot._drawing import GUIDE, PLAIN_TEXT, new_figure, scatter, short
from robust_xp.plot._naming import name_points
from robust_xp.plot._points import choose_points, regressors, take_rows
from robust_xp.plot._tails import compress_gross_values


def line(fit: Fit, *, level: float = 0.95, labels: int = 5, ax: Axes | None = None) -> Axes:
    """Draw the data, the fitted line and its confidence band, for a fit with one regressor.

    Parameters
    ----------
    fit
        One fit, on any backend.
    level
        The confidence level of the band, which holds for the mean at each point by itself.
    labels
        How many of the worst outliers to name.
    ax
        The axes to draw on, in place of a new figure from pyplot.
    """
    points = choose_points(fit, labels)
    refuse_absorbed(fit._result, "a line", "each level has its own, so use diagnostics")
    X = regressors(fit, points.rows)
    varying = np.flatnonzero((X[0] != X).any(axis=0))
    if len(varying) != 1:
        raise ValueError(
            f"a line needs a fit with one regressor, and this has {len(varying)}; "
            "robust_xp.plot.diagnostics takes any number"
        )
    column = int(varying[0])
    x, y = X[:, column], take_rows(fit._result.data.y, points.rows)

    ax = ax or new_figure(6.4, 4.4).subplots()
    ax.set_xlabel(short(fit.names[column + fit._result.intercept]), **PLAIN_TEXT)
    less = "" if fit._result.labels.offset is None else " less the offset"
    ax.set_ylabel(short(fit._result.labels.response or "y") + less, **PLAIN_TEXT)
    compress_gross_values(ax, "x", x)
    compress_gross_values(ax, "y", y)
    scatter(ax, x, y, points)
    if "function" in (ax.get_xscale(), ax.get_yscale()):
        ax.set_ylim(ax.get_ylim())  # the line, out at a gross x, must not set the range

    to_axis = ax.xaxis.get_transform()  # even steps on the page, should the axis be compressed
    left, right = to_axis.transform(np.array([x.min(), x.max()]))
    across = to_axis.inverted().transform(np.linspace(left, right, 200))
    grid = Labelled(np.tile(X[0], (len(across), 1)), NO_LABELS)
    grid.values[:, column] = across
    mean, band = to_host(fit.predict(grid)), to_host(fit.predict_interval(grid, level=level))
    ax.plot(across, mean, color="black", label=f"{fit.method.upper()} fit")
    label = f"{100 * level:g}% confidence band"
    ax.fill_between(across, *band.T, color=GUIDE, alpha=0.3, linewidth=0, label=label)
    ax.legend(frameon=False, loc="lower left", bbox_to_anchor=(0, 1), ncols=3)
    if caption := points.caption():
        ax.text(1, 0.01, caption, transform=ax.transAxes, ha="right", size="small", color=GUIDE)
    name_points(ax, x, y, points.names)
    return ax
