"""Axes that are linear over the bulk of the values, and compressed where gross values lie."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FixedLocator, FuncFormatter, MaxNLocator

from robust_xp._maths.scales import GROSS_MADS

_MOST_TICKS = {"x": 9, "y": 13}


def compress_tails(
    ax: Axes, axis: str, values: np.ndarray, centre: float, width: float, beyond: float = 6.0
) -> None:
    """Compress the "x" or "y" axis if some value lies more than `beyond` widths from the centre."""
    if not 0 < beyond * width < np.abs(values - centre).max():
        return

    def squeeze(value: np.ndarray | float) -> np.ndarray:
        # Twice, as a single logarithm of 1e37 would still leave little room for the bulk.
        return np.arcsinh(np.arcsinh((value - centre) / width))

    def expand(position: np.ndarray) -> np.ndarray:
        return centre + width * np.sinh(np.sinh(np.clip(position, -7, 7)))

    getattr(ax, f"set_{axis}scale")("function", functions=(squeeze, expand))
    low, high = squeeze(np.array([values.min(), values.max()]))
    near = MaxNLocator(4, steps=[1, 2, 5, 10]).tick_values(centre - width, centre + width)
    powers = 10.0 ** np.arange(np.floor(np.log10(width)), np.log10(np.abs(values).max()) + 1)
    ticks: list[float] = []
    for tick in [*sorted(near, key=lambda value: abs(value - centre)), *powers, *-powers]:
        if all(abs(squeeze(tick) - squeeze(np.array(ticks))) > (high - low) / _MOST_TICKS[axis]):
            ticks.append(tick)
    scale = getattr(ax, f"{axis}axis")
    scale.set_major_locator(FixedLocator(sorted(ticks)))
    scale.set_major_formatter(FuncFormatter(lambda value, _: _tick_text(value)))
    scale.label.set_text(f"{scale.get_label_text()} (tails compressed)")


def compress_gross_values(ax: Axes, axis: str, values: np.ndarray) -> None:
    """`compress_tails` about the median, only if some value is gross, such as a code of -9999."""
    centre = float(np.median(values))
    width = 4 * float(np.median(np.abs(values - centre)))
    compress_tails(ax, axis, values, centre, width, GROSS_MADS / 4)


def _tick_text(value: float) -> str:
    short = f"{value:.1e}".replace(".0e", "e").replace("e+0", "e").replace("e+", "e")
    text = short if abs(value) >= 1e4 and float(short) == value else f"{value:.12g}"
    return text.replace("-", "−")
