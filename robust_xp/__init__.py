"""Robust linear regression (M, S, MM, SMDM, LTS) on NumPy, JAX, CuPy and PyTorch arrays.

`fit` takes a formula and a table; `fit_mm` and its kin take arrays. All return a `Fit`.

Examples:
    >>> import robust_xp as rxp
    >>> fit = rxp.fit("salinity ~ lag + discharge", rxp.datasets.load("salinity"))
    >>> fit.params.round(2).to_dict()
    {'const': 15.82, 'lag': 0.72, 'discharge': -0.54}
"""

import importlib
from typing import TYPE_CHECKING, Any

from robust_xp._common.status import FitWarning, Status
from robust_xp._interface.bootstrapping import bootstrap
from robust_xp._interface.comparing import compare, deviance_test
from robust_xp._interface.estimators import fit_lts, fit_m, fit_mm, fit_s, fit_smdm
from robust_xp._interface.fit import Fit
from robust_xp._storage import _restore  # noqa: F401 (pickles name it here)

if TYPE_CHECKING:
    from robust_xp import datasets, plot, sklearn  # noqa: F401
    from robust_xp._interface.formula import fit

__version__ = "0.3.0"

__all__ = [
    "Fit",
    "FitWarning",
    "Status",
    "bootstrap",
    "compare",
    "datasets",
    "deviance_test",
    "fit",
    "fit_lts",
    "fit_m",
    "fit_mm",
    "fit_s",
    "fit_smdm",
]

Status.__module__ = FitWarning.__module__ = __name__  # So that pickles name them here.


def __getattr__(name: str) -> Any:
    # These bring in pandas, matplotlib or scikit-learn, so they load on first use.
    if name == "fit":
        return importlib.import_module("._interface.formula", __name__).fit
    if name in ("datasets", "plot", "sklearn"):
        return importlib.import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
