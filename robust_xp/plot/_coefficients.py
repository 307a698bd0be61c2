"""The coefficients of several fits side by side, with their intervals."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from robust_xp._backends import to_host
from robust_xp._common.cautions import withholding
from robust_xp._inference.intervals import confidence_level
from robust_xp._interface.draws import Bootstrap
from robust_xp._interface.fit import Fit
from robust_xp._report.outliers import label_text
from robust_xp.plot._drawing import (
    GUIDE,
    OUTLYING,
    PLAIN_TEXT,
    REGULAR,
    chosen_names,
    guide,
    new_figure,
    short,
)

# Okabe and Ito's colours, and a shape for each that tells it apart in grey.
_COLOURS = REGULAR, OUTLYING, "#009E73", "#CC79A7", "#000000", "#E69F00", "#56B4E9", "#777777"
_MARKERS = "osD^vPX*"
_MOST_COEFFICIENTS = 60
_LEGEND_CHARACTERS, _KEY_CHARACTERS = 84, 8  # The widths of the figure, and of one key
_CONSTANTS = ("const", "Intercept")
_MOST_SIZE_RATIO = 15.0
"""Coefficients share an axis up to this ratio of sizes. Beyond it, an interval shrinks to a dot."""


class _Estimates(NamedTuple):
    label: str
    table: pd.DataFrame
    """By name: the estimate and the ends of its interval."""


def coefficients(
    fits: Any,
    *,
    names: str | Sequence[str] | None = None,
    level: float = 0.95,
    figure: Figure | None = None,
) -> Figure:
    """Draw each coefficient with its confidence interval, for up to eight fits side by side.

    Coefficients of very different sizes get separate panels, each with its own axis.

    Args:
        fits: A fit, a list of fits, or a mapping from labels to fits. Each may also be a batch,
            the result of `robust_xp.bootstrap`, or a result of statsmodels.
        names: The coefficients to show, up to 60; by default all but the constant.
        level: The confidence level.
        figure: An empty figure to draw on, in place of a new one from pyplot.

    Examples:
        >>> import robust_xp as rxp
        >>> data = rxp.datasets.load("salinity")
        >>> fits = [rxp.fit("salinity ~ .", data, method=method) for method in ("m", "mm")]
        >>> rxp.plot.coefficients(fits).savefig("coefficients.png")
    """
    level = confidence_level(level)
    with withholding():  # The line above has warned of an unusual level; the fits need not.
        found = _labelled(fits, level)
    if not 0 < len(found) <= len(_COLOURS):
        raise ValueError(f"the plot shows 1 to {len(_COLOURS)} fits, and not {len(found):,}")
    known = list(dict.fromkeys(name for own in found for name in own.table.index))
    slopes = [name for name in known if name not in _CONSTANTS] or known
    shown = chosen_names(slopes if names is None else names, known, _MOST_COEFFICIENTS)
    values = np.stack([own.table.reindex(shown).to_numpy(dtype=float) for own in found])
    panels = _by_size(values)

    height = len(shown) * (0.2 + 0.13 * len(found)) + 0.45 * len(panels) + 0.9
    figure = figure or new_figure(7.0, height)
    axes = figure.subplots(len(panels), squeeze=False, height_ratios=list(map(len, panels)))[:, 0]
    for ax, rows in zip(axes, panels, strict=True):
        _panel(ax, [shown[row] for row in rows], values[:, rows])
    axes[-1].set_xlabel(f"Coefficient, with its {100 * level:g}% interval")
    keys = [Line2D([], [], **_style(at)) for at in range(len(found))]
    labels = [short(own.label, 24) for own in found]
    place: Any = "outside upper center" if figure.get_constrained_layout() else "upper center"
    n_columns = _LEGEND_CHARACTERS // (max(map(len, labels)) + _KEY_CHARACTERS)
    # The labels come afterwards, since matplotlib 3.9 leaves out one that starts with "_".
    legend = figure.legend(keys, [""] * len(keys), loc=place, frameon=False, ncols=n_columns)
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=label, **PLAIN_TEXT)
    return figure


def _labelled(fits: Any, level: float) -> list[_Estimates]:
    if isinstance(fits, Mapping):
        given = [(label_text(label), fit) for label, fit in fits.items()]
    else:
        given = [("", fit) for fit in (fits if isinstance(fits, list | tuple) else [fits])]
    found = [own for label, fit in given for own in _estimates(fit, label, level)]
    if len({own.label for own in found}) == len(found):
        return found
    return [own._replace(label=f"({at}) {own.label}") for at, own in enumerate(found, 1)]


def _estimates(fit: Any, label: str, level: float) -> Iterator[_Estimates]:
    """One for each member of a batch. The default label is the member or the kind of fit."""
    members = None
    if isinstance(fit, Fit):
        kind, names, ends = fit.method.upper(), fit.names, to_host(fit.conf_int(level))
        estimates = np.where(to_host(fit.aliased), np.nan, to_host(fit.coef))
        members = fit._index()
    elif isinstance(fit, Bootstrap):
        kind, names, ends = "Bootstrap", fit.names, to_host(fit.conf_int(level))
        estimates = np.where(to_host(fit._aliased), np.nan, to_host(fit.estimate))
    elif hasattr(fit, "params") and hasattr(getattr(fit, "model", None), "exog_names"):
        kind, estimates = type(fit.model).__name__, np.asarray(fit.params)
        ends = np.asarray(fit.conf_int(alpha=1 - level))
        own = fit.params.index if isinstance(fit.params, pd.Series) else fit.model.exog_names
        names = tuple("const" if name == "Intercept" else str(name) for name in own)
    else:
        raise TypeError(
            f"expected a fit, a bootstrap or a result of statsmodels, not {type(fit).__name__}"
        )
    tables = np.concatenate([estimates[..., None], ends], axis=-1).reshape(-1, len(names), 3)
    for at, table in enumerate(tables):
        member = "" if estimates.ndim == 1 else label_text(at if members is None else members[at])
        own_label = ", ".join(filter(None, [label, member])) or kind
        yield _Estimates(label=own_label, table=pd.DataFrame(table, list(names)))


def _by_size(values: np.ndarray) -> list[list[int]]:
    """The coefficients that can share an axis, in their own order."""
    size = np.where(np.isfinite(values), np.abs(values), 0.0).max(axis=(0, 2))
    panels: list[list[int]] = []
    for row in np.argsort(-size, kind="stable"):
        if not panels or 0 < _MOST_SIZE_RATIO * size[row] < size[panels[-1][0]]:
            panels.append([])
        panels[-1].append(int(row))
    return sorted(map(sorted, panels))


def _style(at: int) -> dict[str, Any]:
    return {"color": _COLOURS[at], "marker": _MARKERS[at], "markersize": 5}


def _panel(ax: Axes, names: list[str], values: np.ndarray) -> None:
    rows = np.arange(len(names))
    for at, (estimate, low, high) in enumerate(values.transpose(0, 2, 1)):
        heights = rows + (at - (len(values) - 1) / 2) / (len(values) + 1.5)
        ax.hlines(heights, low, high, color=_COLOURS[at], linewidth=1.6)
        ax.plot(estimate, heights, linestyle="none", **_style(at))
    guide(ax.axvline, 0.0)
    for row in rows[1:]:
        ax.axhline(row - 0.5, color=GUIDE, linewidth=0.4, alpha=0.4)
    ax.set_yticks(rows, list(map(short, names)), **PLAIN_TEXT)
    ax.set_ylim(len(names) - 0.5, -0.5)
    ax.tick_params(axis="y", length=0)
    ax.spines[["top", "right", "left"]].set_visible(False)
