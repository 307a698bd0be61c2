"""What an estimator returns. Shapes: B fits of a batch, T optima, p coefficients."""

from typing import NamedTuple

from robust_xp._backends import Array
from robust_xp._descent.state import Solution
from robust_xp._preparation.design import Design
from robust_xp._preparation.problem import Problem


class Rival(NamedTuple):
    """Another optimum that a search has met, with nearly the least scale."""

    coef: Array  # (B, 1, p)
    exists: Array  # (B, 1)


class Solved(NamedTuple):
    problem: Problem
    """The rows, in the coordinates that the solutions have."""
    stages: tuple[Solution, ...]
    """Those that are reported, the estimate last."""
    level_sample: Design
    """The rows among which to look for levels of a factor that the fit has mostly rejected."""
    has_no_levels: Array | None = None
    """(B,): the estimator has looked already, and the rejected rows form no level."""
    optima: Array | None = None
    """(B, T, p): the best optima of a search, which the bootstrap starts from."""
    rival: Rival | None = None
    set_aside: Array | None = None
    """(B, p): the columns whose distant values were taken for codes for missing values."""
    mm_solution: Solution | None = None
    """The MM fit between the reported stages of an SMDM fit."""
