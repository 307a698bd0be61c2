"""What a kind of caution consists of, and how it is applied to a fit."""

from collections.abc import Callable
from typing import Any, NamedTuple

from robust_xp._backends import Array, namespace_of
from robust_xp._common.cautions import Caution, among
from robust_xp._common.labels import flagged_names, named
from robust_xp._common.status import Status
from robust_xp._fitting.outcome import Outcome
from robust_xp._fitting.plan import Plan
from robust_xp._results.result import Result

WITH_ESTIMATES = (Status.CONVERGED, Status.EXACT_FIT, Status.MAX_ITER)
WITH_ERRORS = (Status.CONVERGED, Status.MAX_ITER)
CONVERGED = (Status.CONVERGED,)


def coefficient_names(fit: Result) -> tuple[str, ...]:
    return fit.names


def factor_names(fit: Result) -> tuple[str, ...]:
    return tuple(factor.name for factor in fit.labels.absorbed)


class Kind(NamedTuple):
    name: str
    """The `kind` of its cautions."""
    flags: Callable[[Plan, Outcome], Array | None]
    """For each member, whether it holds; None where the options rule it out.

    It may run fused on a device, so it reads no value.
    """
    words: Callable[[Result, Any], str | list[str]]
    """From a fit whose outcome is on the host, and its flags, of which some are true."""
    statuses: tuple[Status, ...] = WITH_ERRORS
    """It is only about members that ended so."""
    subjects: Callable[[Result], tuple[str, ...]] | None = None
    """Where the flags have a further last axis, the names along it."""
    by_chance: float = 0.0
    """The share of clean fits that it may flag, if it rests on a test."""
    of_robust_fits: bool = False
    """Whether it is about rejected rows or robust statistics, which least squares does not have."""

    def flagged(self, plan: Plan, outcome: Outcome) -> Array | None:
        """The flags with a last axis of subjects, or of length one; false for other statuses."""
        lacks_errors = self.statuses == WITH_ERRORS and not outcome.constant.shape[-1]
        inapplicable = self.of_robust_fits and not plan.estimator.is_robust
        if lacks_errors or inapplicable or (flags := self.flags(plan, outcome)) is None:
            return None
        status = outcome.stages[-1].status
        applies = status == int(self.statuses[0])
        for other in self.statuses[1:]:
            applies = applies | (status == int(other))
        return flags & applies[..., None] if self.subjects else (flags & applies)[..., None]

    def cautions(self, fit: Result, flagged: Any) -> list[Caution]:
        subject = tuple(flagged_names(self.subjects(fit), flagged)) if self.subjects else ()
        texts = self.words(fit, flagged if self.subjects else flagged[..., 0])
        texts = [texts] if isinstance(texts, str) else texts
        return [Caution(text, self.name, subject) for text in texts]


def names_among(fit: Result, flags: Any) -> str:
    """From flags of coefficients, their names; and for a batch, in how many members."""
    return named(flagged_names(fit.names, flags)) + among(flags.any(axis=-1))


def count(flags: Array, like: Array) -> Array:
    """Along the last axis, in the type of `like`."""
    xp = namespace_of(flags)
    return xp.sum(xp.astype(flags, like.dtype), axis=-1)


def slopes(outcome: Outcome) -> Array:
    """Flags the coefficients that are neither aliased nor the constant."""
    return ~(outcome.basis.aliased | outcome.constant)
