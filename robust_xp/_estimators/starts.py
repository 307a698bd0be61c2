"""A start that the user gives."""

from robust_xp._backends import Array, namespace_of
from robust_xp._estimators.settings import Given, Plan
from robust_xp._maths.linalg import choose
from robust_xp._preparation.basis import Basis


def is_unusable(start: Array) -> Array:
    """(B,): as the coefficients of a failed fit are."""
    xp = namespace_of(start)
    return ~xp.all(xp.isfinite(start), axis=-1)


def working_start(start: Array | None, basis: Basis, least_squares: Array) -> Array:
    """(B, 1, p): the (B, p) start in working coordinates, or else least squares."""
    if start is None:
        return least_squares
    return choose(is_unusable(start), least_squares, basis.working_coef(start[:, None, :]))


def replaced_starts(plan: Plan, given: Given) -> Array | None:
    """(B,): the fits that began at least squares instead, with no search to make up for it."""
    search = plan.estimator.search
    if given.start is None or (search is not None and search.trials):
        return None
    return is_unusable(given.start)
