"""Every estimator, by the name that the option `method` has for it."""

import functools
import inspect
from collections.abc import Callable, Iterable
from typing import NamedTuple

from robust_xp._estimators.estimator import Estimator
from robust_xp._estimators.lts import LTSEstimator
from robust_xp._estimators.m import MEstimator
from robust_xp._estimators.mm import MMEstimator
from robust_xp._estimators.ols import LeastSquares
from robust_xp._estimators.s import SEstimator
from robust_xp._estimators.smdm import SMDMEstimator
from robust_xp._interface.estimators import fit_lts, fit_m, fit_mm, fit_ols, fit_s, fit_smdm
from robust_xp._interface.fit import Fit
from robust_xp._options.habits import refuse_foreign_options


class Method(NamedTuple):
    estimator: type[Estimator]
    function: Callable[..., Fit]

    @property
    def options(self) -> list[str]:
        """The function's arguments after X and y."""
        return _options_of(self.function)


METHODS = {
    method.estimator.method: method
    for method in (
        Method(estimator=MEstimator, function=fit_m),
        Method(estimator=SEstimator, function=fit_s),
        Method(estimator=MMEstimator, function=fit_mm),
        Method(estimator=SMDMEstimator, function=fit_smdm),
        Method(estimator=LTSEstimator, function=fit_lts),
        Method(estimator=LeastSquares, function=fit_ols),
    )
}


@functools.cache
def _options_of(function: Callable[..., Fit]) -> list[str]:
    return list(inspect.signature(function).parameters)[2:]


def choose_estimator(method: str, options: Iterable[str]) -> Callable[..., Fit]:
    """The function for `method`, once it is clear that it takes every one of the `options`."""
    key = str(method).lower()
    if key not in METHODS:
        raise ValueError(f"unknown method {method!r}; the known ones are {', '.join(METHODS)}")
    refuse_foreign_options(options)
    known = METHODS[key].options
    for option in options:
        if option in known:
            continue
        if owners := [name for name in METHODS if option in METHODS[name].options]:
            listed = " and ".join(filter(None, [", ".join(owners[:-1]), owners[-1]]))
            raise TypeError(f"{option} is an option of method {listed}, not of {key}")
        raise TypeError(f"unknown option {option!r}; method {key} takes {', '.join(known)}")
    return METHODS[key].function
