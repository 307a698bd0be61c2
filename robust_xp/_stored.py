"""Open the fits that earlier releases stored."""

from ._backends import backend_of
from ._backends.trees import Array
from ._estimators.program import Outcome


def from_format_1(outcome: Outcome) -> Outcome:
    """Format 1 had flags for tied columns where the basis now has its fences."""
    size: Array = outcome.basis.size
    no_fence = backend_of(size).xp.full_like(size, float("inf"))
    return outcome._replace(basis=outcome.basis._replace(fence=no_fence))
