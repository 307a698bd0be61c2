"""S-estimation: the coefficients with the least residual scale s, where Σρ(r/s) = (n − p)·Eρ(Z).

`_search/least_scale.py` finds them, by the criterion of `_search/s_criterion.py`.
"""

from dataclasses import dataclass
from typing import ClassVar

from robust_xp._covariance.final_fit import Equations
from robust_xp._descent.scale_methods import MScale
from robust_xp._estimators.searching import SearchingEstimator


@dataclass(frozen=True, kw_only=True)
class StartingWithS(SearchingEstimator):
    """An estimator whose first stage is an S fit."""

    no_derivative: ClassVar[str | None] = None

    @property
    def s_equations(self) -> Equations:
        return Equations(loss=self.search.criterion.loss, solves_scale=True, has_s_scale=True)

    @property
    def scale_method(self) -> MScale:
        return MScale(loss=self.search.criterion.loss)

    def first_stage(self) -> "SEstimator | None":
        return SEstimator(loss=self.search.criterion.loss, search=self.search)


@dataclass(frozen=True, kw_only=True)
class SEstimator(StartingWithS):
    method = "s"
    has_fast_bootstrap = True
    lacks_statistics = frozenset({"rw2", "adj_rw2", "rw2_consistent", "aicr", "bicr"})

    @property
    def equations(self) -> tuple[Equations, ...]:
        return (self.s_equations,)

    def first_stage(self) -> None:
        return None
