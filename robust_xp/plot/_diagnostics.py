"""The four diagnostic panels."""

from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import special

from robust_xp._answers.distances import ellipse_of
from robust_xp._answers.rows import variables
from robust_xp._backends import to_host
from robust_xp._interface.fit import Fit
from robust_xp._maths.scales import OUTLIER_CUTOFF
from robust_xp.plot._drawing import GUIDE, PLAIN_TEXT, guide, new_figure, scatter, short
from robust_xp.plot._naming import name_points
from robust_xp.plot._points import Points, choose_points
from robust_xp.plot._row_axis import row_axis
from robust_xp.plot._tails import compress_gross_values, compress_tails

_LINEAR_SCALES = 5.0


class _Panel(NamedTuple):
    ax: Axes
    x: np.ndarray
    y: np.ndarray


def diagnostics(fit: Fit, *, labels: int = 5, figure: Figure | None = None) -> Figure:
    """Draw residuals against fitted values, a normal Q-Q plot, the weights and the outlier map.

    The outlier map sets each standardised residual against the robust distance of its row's
    regressors, so that bad leverage points lie to the right, outside the horizontal lines.

    Args:
        fit: One fit, on any backend.
        labels: How many of the worst outliers to name.
        figure: An empty figure to draw on, in place of a new one from pyplot.

    Examples:
        >>> import robust_xp as rxp
        >>> fit = rxp.fit("y ~ x1 + x2 + x3", rxp.datasets.load("hbk"))
        >>> rxp.plot.diagnostics(fit).savefig("diagnostics.png")
    """
    points = choose_points(fit, labels)
    exact = float(to_host(fit.scale)) == 0
    # Over a scale of zero, residuals are 0 or infinite.
    residuals = to_host(fit.residuals)[points.rows] if exact else points.standardised
    distances, far = _distances(fit, points)
    figure = figure or new_figure(10, 7.5)
    (versus_fitted, quantiles), (weights, outlier_map) = figure.subplots(2, 2)

    versus_fitted.set(title="Residuals against fitted values", xlabel="Fitted value")
    quantiles.set(title="Normal Q-Q plot", xlabel="Normal quantile")
    weights.set(title="Robust weights", ylabel="Weight", ylim=(-0.05, 1.05))
    outlier_map.set(title="Outlier map", xlabel="Robust distance of X")
    versus_fitted.locator_params(axis="x", nbins=6)  # Small values have long labels.
    compress_gross_values(versus_fitted, "x", points.fitted)
    population = residuals if exact else points.population
    expected = _normal_quantiles(residuals, population)
    panels = [
        _Panel(ax=versus_fitted, x=points.fitted, y=residuals),
        _Panel(ax=quantiles, x=expected, y=residuals),
    ]
    if distances is None:
        outlier_map.set_axis_off()
        reason = "Robust distances need continuous regressors\nthat vary freely on most rows."
        outlier_map.text(0.5, 0.5, reason, ha="center", va="center", color=GUIDE)
    else:
        panels.append(_Panel(ax=outlier_map, x=distances, y=residuals))
        guide(outlier_map.axvline, far)
        compress_tails(outlier_map, "x", distances, 0.0, 3 * far)
    for panel in panels:
        _residual_axis(panel.ax, residuals, exact)
    if not exact:
        ends = np.linspace(expected.min(), expected.max())
        quantiles.plot(ends, ends, color=GUIDE, linewidth=0.8, zorder=0)
    panels.append(
        _Panel(ax=weights, x=row_axis(weights, fit._result, points.rows), y=points.weights)
    )

    for panel in panels:
        scatter(panel.ax, panel.x, panel.y, points)
        name_points(panel.ax, panel.x, panel.y, points.names)
    title = f"{fit.method.upper()} fit of {short(fit._result.labels.response or 'y')}"
    figure.suptitle(title + " (exact fit)" * exact, **PLAIN_TEXT)
    if caption := points.caption():
        figure.supxlabel(caption, fontsize="small", color=GUIDE)
    return figure


def _residual_axis(ax: Axes, residuals: np.ndarray, exact: bool) -> None:
    ax.set_ylabel("Residual" if exact else "Residual / scale")
    if not exact:
        guide(ax.axhline, -OUTLIER_CUTOFF, OUTLIER_CUTOFF)
        compress_tails(ax, "y", residuals, 0.0, _LINEAR_SCALES)


def _normal_quantiles(shown: np.ndarray, population: np.ndarray) -> np.ndarray:
    """Where each shown residual would lie, at its rank among all, in a normal sample."""
    order = np.argsort(shown, kind="stable")
    ranks = np.empty(len(shown))
    if len(shown) == len(population):
        ranks[order] = np.arange(len(shown))
    else:
        ranks[order] = np.searchsorted(np.sort(population), shown[order].astype(population.dtype))
    return special.ndtri((ranks + 0.5) / len(population))


def _distances(fit: Fit, points: Points) -> tuple[np.ndarray | None, float]:
    """The robust distances, and the one that 2.5% of normal rows exceed."""
    X = variables(fit._result, points.rows)
    if (ellipse := ellipse_of(X[points.sampled])) is None:
        return None, np.nan
    return ellipse.distances(X), float(np.sqrt(special.chdtri(len(ellipse.columns), 0.025)))
