"""Labels on the worst rows, placed clear of the points and of each other."""

import numpy as np
from matplotlib.axes import Axes

from robust_xp.plot._drawing import GUIDE, PLAIN_TEXT, short

_FONT_POINTS = 8
# Places to try, in points from the row's marker, nearest first.
_ANGLES = np.radians([0, 180, 90, 270, 45, 135, 315, 225, 22, 158, 338, 202, 68, 112, 292, 248])
_DIRECTIONS = np.tile(np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)]), (4, 1))
_DISTANCES = np.repeat([7.0, 15.0, 25.0, 38.0], len(_ANGLES))


def name_points(ax: Axes, x: np.ndarray, y: np.ndarray, names: dict[int, str]) -> None:
    ax.autoscale_view()
    box = ax.get_window_extent()
    size = np.array([box.width, box.height]) * 72 / ax.figure.dpi
    markers = (ax.transData + ax.transAxes.inverted()).transform(np.column_stack([x, y])) * size
    taken: list[tuple[np.ndarray, np.ndarray]] = []
    for at, name in names.items():
        text = short(name, 20)
        half = np.array([0.32 * len(text) + 0.15, 0.6]) * _FONT_POINTS
        offsets = _DIRECTIONS * (_DISTANCES[:, None] + half)
        places = markers[at] + offsets
        near = markers[(np.abs(markers - markers[at]) < _DISTANCES[-1] + 2 * half + 3).all(axis=1)]
        covered = [(np.abs(near - place) < half + 3).all(axis=1).sum() for place in places]
        # Worst is a label outside the axes, then one on another label, then one on markers.
        cost = np.log1p(covered) + _DISTANCES / 100
        cost += 20 * ((places < half) | (places > size - half)).any(axis=1)
        for place, other_half in taken:
            cost += 10 * (np.abs(places - place) < half + other_half).all(axis=1)
        best = int(np.argmin(cost))
        taken.append((places[best], half))
        ax.annotate(
            text,
            (x[at], y[at]),
            xytext=offsets[best],
            textcoords="offset points",
            ha="center",
            va="center",
            fontsize=_FONT_POINTS,
            bbox={"pad": 0, "facecolor": "none", "edgecolor": "none"},
            arrowprops={"arrowstyle": "-", "color": GUIDE, "linewidth": 0.5, "shrinkA": 1},
            **PLAIN_TEXT,
        ).set_in_layout(False)
