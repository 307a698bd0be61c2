"""Plots of a fit and of its bootstrap. They need the extra: pip install "robust-xp[plot]"."""

from robust_xp._common.extras import require as _require

_require("matplotlib", "plot", "plotting")

from robust_xp.plot._bootstrap import bootstrap  # noqa: E402
from robust_xp.plot._diagnostics import diagnostics  # noqa: E402
from robust_xp.plot._line import line  # noqa: E402

__all__ = ["bootstrap", "diagnostics", "line"]
