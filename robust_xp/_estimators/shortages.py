"""When there are too few rows or clusters for the errors and tests that a fit was asked for.

Each limit is where, in simulations like those of the coverage study, they begin to mislead.
"""

from typing import NamedTuple

from robust_xp._backends import Array, backend_of
from robust_xp._estimators.settings import Estimator, Plan

FEWEST_DF = 15
"""With fewer degrees of freedom, a 5% test by the normal rejects over 7% under Student's t."""
FEWEST_CLUSTERS = 40
"""With fewer, intervals from the plain clustered covariance cover under 93%."""
FEWEST_ROWS_A_COEFFICIENT = 4
"""With fewer, an estimator that rejects rows readily has far too small a scale."""
_FEWEST_FOR_SMDM = 2
"""SMDM makes up for that with more than so many."""
_MILD_BREAKDOWN = 0.3
"""An S scale of up to this breakdown value holds even then."""
FEWEST_ROWS_FOR_LOSS_TESTS = 7
"""For each coefficient. With fewer, the 5% tests of deviance and bias reject about 10% or more."""
FEWEST_UNITS_A_RESTRICTION = 20
"""With fewer rows or clusters, so does a joint test by a sandwich."""
_FEWEST_FOR_JACKKNIFE = 12
"""The same for the jackknife with F, whose tests of two restrictions hold from five clusters."""


class Shortages(NamedTuple):
    """(B,) flags."""

    degrees_of_freedom: Array
    clusters: Array
    rows_a_coefficient: Array
    rows_for_all_slopes: Array  # For their joint test, which the summary shows


def too_few_for_joint_test(plan: Plan, restrictions: Array, units: Array) -> Array:
    if plan.cov == "jackknife" and plan.small_sample:
        return (units < _FEWEST_FOR_JACKKNIFE * restrictions) & (restrictions > 2)
    return (units < FEWEST_UNITS_A_RESTRICTION * restrictions) & (restrictions > 1)


def _rejects_readily(estimator: Estimator) -> bool:
    if estimator.search is not None:
        return estimator.search.breakdown > _MILD_BREAKDOWN
    return estimator.loss.rejects and estimator.scale != "fixed"


def find_shortages(plan: Plan, n: Array, p: Array, slopes: Array, clusters: Array) -> Shortages:
    no = backend_of(n).xp.zeros_like(n) > 0
    few_df = (n - p if clusters is None else clusters - 1) < FEWEST_DF
    few_clusters = clusters < FEWEST_CLUSTERS if plan.cov == "cluster" else no
    crowded = n < FEWEST_ROWS_A_COEFFICIENT * p
    if plan.estimator.method == "smdm":
        crowded = n < _FEWEST_FOR_SMDM * p + 0.5
    return Shortages(
        no if plan.small_sample else few_df & ~few_clusters,
        no if plan.small_sample else few_clusters,
        crowded & (p > 2) if _rejects_readily(plan.estimator) else no,
        too_few_for_joint_test(plan, slopes, n) if plan.is_sandwich and clusters is None else no,
    )
