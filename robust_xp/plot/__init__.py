"""Plots of fits and of a bootstrap. They need the extra: pip install "robust-xp[plot]".

Examples:
    >>> import robust_xp as rxp
    >>> fit = rxp.fit("salinity ~ .", rxp.datasets.load("salinity"))
    >>> rxp.plot.diagnostics(fit).savefig("diagnostics.png")
"""

from robust_xp._common.extras import require as _require

_require("matplotlib", "plot", "plotting")

from robust_xp.plot._bootstrap import bootstrap  # noqa: E402
from robust_xp.plot._coefficients import coefficients  # noqa: E402
from robust_xp.plot._diagnostics import diagnostics  # noqa: E402
from robust_xp.plot._events import events  # noqa: E402
from robust_xp.plot._line import line  # noqa: E402
from robust_xp.plot._series import series  # noqa: E402

__all__ = ["bootstrap", "coefficients", "diagnostics", "events", "line", "series"]
