"""The bootstrap distribution of each coefficient."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from robust_xp._backends import to_host
from robust_xp.plot._drawing import (
    GUIDE,
    OUTLYING,
    PLAIN_TEXT,
    REGULAR,
    chosen_names,
    new_figure,
    short,
)

_MOST_PANELS = 24


def bootstrap(
    draws: Any,
    *,
    names: str | Sequence[str] | None = None,
    level: float = 0.95,
    figure: Figure | None = None,
) -> Figure:
    """Draw a histogram of each coefficient's replicates, with its estimate and interval.

    Args:
        draws: The result of `robust_xp.bootstrap`, for one fit.
        names: The coefficients to show; all of them, up to 24, unless given.
        level: The confidence level of the percentile intervals.
        figure: An empty figure to draw on, in place of a new one from pyplot.

    Examples:
        >>> import robust_xp as rxp
        >>> fit = rxp.fit("y ~ x1 + x2 + x3", rxp.datasets.load("hbk"))
        >>> rxp.plot.bootstrap(rxp.bootstrap(fit, method="fast")).savefig("bootstrap.png")
    """
    if not hasattr(draws, "estimate"):
        raise TypeError(f"expected the result of robust_xp.bootstrap, not {type(draws).__name__}")
    if draws.coef.ndim != 2:
        raise ValueError("a plot shows the bootstrap of one fit, not of a batch; see its member")
    known = list(draws.names)
    chosen = chosen_names(known if names is None else names, known, _MOST_PANELS)
    coef, estimate = to_host(draws.coef), to_host(draws.estimate)
    bounds = to_host(draws.conf_int(level))

    across = math.ceil(math.sqrt(len(chosen))) if len(chosen) > 3 else len(chosen)
    down = math.ceil(len(chosen) / across)
    figure = figure or new_figure(max(3.4 * across, 5.0), 2.5 * down + 0.5)
    for panel, name in enumerate(chosen, start=1):
        at, ax = known.index(name), figure.add_subplot(down, across, panel)
        _histogram(ax, coef[:, at].astype(np.float64), float(estimate[at]), bounds[at])
        ax.set_title(short(name), **PLAIN_TEXT)
    caption = (
        f"{len(coef):,} replicates. Solid: the estimate. Dashed: the {100 * level:g}% interval."
    )
    figure.supxlabel(caption, fontsize="small", color=GUIDE)
    return figure


def _histogram(ax: Axes, values: np.ndarray, estimate: float, bounds: np.ndarray) -> None:
    ax.spines[["top", "right", "left"]].set_visible(False)
    ax.set_yticks([])
    ax.xaxis.set_major_locator(MaxNLocator(nbins=5))
    ax.axvline(estimate, color="black")
    finite = values[np.isfinite(values)]
    if not len(finite):
        return
    for bound in bounds[np.isfinite(bounds)]:
        ax.axvline(bound, color=OUTLYING, linestyle="--")
    # A replicate that broke down may lie anywhere, and must not set the range.
    low, high = np.quantile(finite, [0.025, 0.975])
    margin = (high - low) / 2
    shown = finite[(finite >= low - margin) & (finite <= high + margin)]
    bins = int(np.clip(np.sqrt(len(shown)), 10, 60))
    if np.ptp(shown) > 4 * bins * np.spacing(np.abs(shown).max()):
        ax.hist(shown, bins=bins, color=REGULAR, alpha=0.7)
    if hidden := len(values) - len(shown):
        ax.set_xlabel(f"{hidden:,} far out or failed, not shown", size="small", color=GUIDE)
