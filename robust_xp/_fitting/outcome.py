"""All the arrays that a fit gives.

Shapes: B fits of a batch, n rows, p coefficients. In a finished result, the leading axes of the
user's batch take the place of B.
"""

from typing import Any, NamedTuple

from robust_xp._backends import Array
from robust_xp._covariance.covariance import ErrorChecks
from robust_xp._descent.state import Solution
from robust_xp._fitting.aliased_columns import Aliasing
from robust_xp._fitting.broken_levels import BrokenLevels
from robust_xp._preparation.basis import Basis
from robust_xp._preparation.survey import Survey


class Stage(NamedTuple):
    """The result of one stage of an estimator, such as the S stage of MM."""

    coef: Array  # (B, p)
    scale: Array  # (B,)
    status: Array
    n_iter: Array
    solution: Solution  # The same in the working coordinates
    centred_coef: Array  # (B, p): those of the centred columns
    cov: Any = None  # (B, p, p). This and the next three are None in a fit without errors.
    stderr: Any = None  # (B, p)
    unit_cov: Any = None  # (B, p, p): for the centred and scaled columns, and a scale of one
    totals: Any = None  # `Totals`, each (B,)
    fitted: Array | None = None  # (B, n); None where rows stream, and it is computed on demand
    jackknifed: Array | None = None  # (B,): false where a jackknife fell back to the sandwich


class Outcome(NamedTuple):
    stages: tuple[Stage, ...]
    errors: ErrorChecks
    basis: Basis  # The working coordinates
    survey: Survey  # The counts of the rows, and the ranges of the columns
    constant: Array  # (B, p): the constant columns
    optima: Array | None = None  # (B, T, p): a search's best optima
    mm_solution: Solution | None = None  # The MM fit within an SMDM fit
    leverage_factor: Array | None = (
        None  # (B, n): √(1 − leverage) for `hmat`, unless the rows stream
    )
    aliasing: Aliasing | None = None
    broken_levels: BrokenLevels | None = None
    set_aside: Array | None = None  # (B, p): columns whose distant values were taken for codes
    replaced_start: Array | None = None  # (B,): an unusable start gave way to least squares
    rival: Array | None = None
    """(B, p): the coefficients from another optimum of nearly the least scale, or the fit's own."""
    absorbed: Any = None  # `Absorbed`, for a fit with such effects


class PerRow(NamedTuple):
    """The parts of an outcome with a value for each row, which padding and sharding treat apart."""

    fitted: tuple[Array | None, ...]
    leverage_factor: Array | None


def with_per_row(outcome: Outcome, per_row: PerRow) -> Outcome:
    pairs = zip(outcome.stages, per_row.fitted, strict=True)
    stages = tuple(stage._replace(fitted=fitted) for stage, fitted in pairs)
    return outcome._replace(stages=stages, leverage_factor=per_row.leverage_factor)


def split_per_row(outcome: Outcome) -> tuple[Outcome, PerRow]:
    per_row = PerRow(
        fitted=tuple(stage.fitted for stage in outcome.stages),
        leverage_factor=outcome.leverage_factor,
    )
    nothing = PerRow(fitted=(None,) * len(outcome.stages), leverage_factor=None)
    return with_per_row(outcome, nothing), per_row
