"""Every estimator, by the name that the option `method` has for it."""

from robust_xp._estimators.estimator import Estimator
from robust_xp._estimators.lts import LTSEstimator
from robust_xp._estimators.m import MEstimator
from robust_xp._estimators.mm import MMEstimator
from robust_xp._estimators.s import SEstimator
from robust_xp._estimators.smdm import SMDMEstimator

ESTIMATOR_CLASSES: dict[str, type[Estimator]] = {
    kind.method: kind for kind in (MEstimator, SEstimator, MMEstimator, SMDMEstimator, LTSEstimator)
}


def least_rows(method: str, p: int) -> int:
    return int(ESTIMATOR_CLASSES[method].least_rows(p))
