"""The estimators by name, for callers that take `method` as an option."""

import inspect
from collections.abc import Callable, Iterable

from robust_xp._interface.estimators import fit_lts, fit_m, fit_mm, fit_s, fit_smdm
from robust_xp._interface.fit import Fit

ESTIMATORS: dict[str, Callable[..., Fit]] = {
    "m": fit_m,
    "s": fit_s,
    "mm": fit_mm,
    "smdm": fit_smdm,
    "lts": fit_lts,
}
OPTIONS = {name: list(inspect.signature(f).parameters)[2:] for name, f in ESTIMATORS.items()}


def choose_estimator(method: str, options: Iterable[str]) -> Callable[..., Fit]:
    """The function for `method`, once it is clear that it takes every one of the `options`."""
    key = str(method).lower()
    if key not in ESTIMATORS:
        raise ValueError(f"unknown method {method!r}; the known ones are {', '.join(ESTIMATORS)}")
    for option in options:
        if option in OPTIONS[key]:
            continue
        if owners := " and ".join(name for name in OPTIONS if option in OPTIONS[name]):
            raise TypeError(f"{option} is an option of method {owners}, not of {key}")
        raise TypeError(f"unknown option {option!r}; method {key} takes {', '.join(OPTIONS[key])}")
    return ESTIMATORS[key]
