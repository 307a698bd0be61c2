"""What the plots share: colours, figures and points."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from robust_xp._common.spelling import respelt
from robust_xp._report.layout import printable
from robust_xp._tables.table import listed
from robust_xp.plot._points import Points

# Distinguishable with every common kind of colour blindness.
REGULAR, OUTLYING, GUIDE = "#0072B2", "#D55E00", "#777777"
# For several fits: Okabe and Ito's colours, and a shape for each that tells it apart in grey.
COLOURS = REGULAR, OUTLYING, "#009E73", "#CC79A7", "#000000", "#E69F00", "#56B4E9", "#777777"
_MARKERS = "osD^vPX*"
PLAIN_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}
"""Keeps matplotlib from reading a name such as "$ per kg, in $" as TeX."""

_LONGEST_NAME = 40
_MANY_POINTS = 2000
_LEGEND_CHARACTERS, _KEY_CHARACTERS = 84, 8  # The widths of the figure, and of one key


def new_figure(width: float, height: float) -> Figure:
    import matplotlib.pyplot as plt  # only here, as it chooses a window system

    return plt.figure(figsize=(width, height), layout="constrained")


def short(name: str, longest: int = _LONGEST_NAME) -> str:
    name = printable(name)
    return name if len(name) <= longest else name[: longest - 1] + "…"


def chosen_names(names: str | Sequence[str], known: list[str], most: int) -> list[str]:
    chosen = [respelt(str(own), known) for own in ([names] if isinstance(names, str) else names)]
    if unknown := [name for name in chosen if name not in known]:
        raise ValueError(f"no coefficient is named {listed(unknown)}; they are {listed(known)}")
    if not 0 < len(chosen) <= most:
        raise ValueError(f"choose 1 to {most} of the {len(known)} coefficients with names=")
    return chosen


def guide(line: Any, *at: float) -> None:
    """Dashed lines at these values; `line` is an axes' axhline or axvline."""
    for value in at:
        line(value, color=GUIDE, linewidth=0.8, linestyle="--", zorder=0)


def style(at: int) -> dict[str, Any]:
    """Of the markers of one among several fits."""
    return {"color": COLOURS[at], "marker": _MARKERS[at], "markersize": 5}


def legend(owner: Axes | Figure, labels: Sequence[str], **place: Any) -> None:
    """A key for each of several fits, in its `style`."""
    keys = [Line2D([], [], **style(at)) for at in range(len(labels))]
    labels = [short(label, 24) for label in labels]
    n_columns = _LEGEND_CHARACTERS // (max(map(len, labels)) + _KEY_CHARACTERS)
    # The labels come afterwards, since matplotlib 3.9 leaves out one that starts with "_".
    made = owner.legend(keys, [""] * len(keys), frameon=False, ncols=n_columns, **place)
    for text, label in zip(made.get_texts(), labels, strict=True):
        text.set(text=label, **PLAIN_TEXT)


def caption(ax: Axes, notes: Sequence[str | None]) -> None:
    """Those that are not empty, under the label of the x axis."""
    if text := "\n".join(filter(None, notes)):
        under_label = (0.5, 0), (0, -4), ax.xaxis.label, "offset points"
        made = ax.annotate(text, *under_label, ha="center", va="top", size="small", color=GUIDE)
        made.set(**PLAIN_TEXT)


def scatter(ax: Axes, x: np.ndarray, y: np.ndarray, points: Points) -> None:
    # The extremes, and a few outliers among many rows, must stay visible.
    prominent = ~points.sampled | (points.outlying & (points.outlying.sum() < 200))
    prominent[list(points.names)] = True
    size = np.maximum(np.clip(160 / np.sqrt(len(x)), 2, 22), 14 * prominent)
    opacity = np.where(prominent | (len(x) <= _MANY_POINTS), 0.8, 0.35)
    kinds = (~points.outlying, REGULAR, "o"), (points.outlying, OUTLYING, "D")
    for rows, colour, marker in kinds:
        ax.scatter(
            x[rows],
            y[rows],
            s=size[rows],
            c=np.column_stack([np.tile(to_rgb(colour), (rows.sum(), 1)), opacity[rows]]),
            marker=marker,
            linewidths=0,
            rasterized=len(x) > _MANY_POINTS,
        )
    ax.spines[["top", "right"]].set_visible(False)
