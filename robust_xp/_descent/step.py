"""A kind of step: how the next coefficients are found. The driver decides whether to take them.

Shapes: B fits of a batch, T descents for each, p coefficients.
"""

import math
from dataclasses import dataclass
from typing import Any

from robust_xp._backends import Array, backend_of, namespace_of
from robust_xp._descent.state import Iterate, Progress, Proposal

OVER_RELAXATION = 1.9
"""A factor for reweighting steps. Such a step minimises a quadratic that lies above the objective,
so any factor below two still descends. Near an optimum this almost halves the number of steps."""
REUSE_GRAM_FROM_ROWS = 5000
"""On more rows the Gram matrix is most of the work of a pass, so several steps share one."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Step:
    """It holds settings and small arrays. The rows are passed in, since a GPU compiles the rest."""

    @property
    def converges_linearly(self) -> bool:
        """Whether the steps shrink at a steady rate, and not ever faster as Newton's do."""
        return True

    def first_state(self, coef: Array) -> Any:
        return None

    def needs_gram(self, state: Any) -> Array | None:
        """(B, T): the descents with no Gram matrix to reuse. None if none is ever reused."""
        return None

    def propose(self, rows: Any, now: Iterate, new_gram: Array | bool) -> Proposal:
        """Read the rows. `new_gram` is whether any descent that is at work `needs_gram`."""
        raise NotImplementedError

    def next_state(self, now: Iterate, proposal: Proposal, after: Progress, rejected: Array) -> Any:
        return None


@dataclass(frozen=True, eq=False, kw_only=True)
class GramStep(Step):
    """A step that solves with a Gram matrix Σweight·zz′ of the rows z.

    If it `reuses_gram`, its state is that (B, T, p, p) matrix, or NaN where a new one is needed.
    """

    reuses_gram: bool

    @property
    def converges_linearly(self) -> bool:
        return self.reuses_gram

    def first_state(self, coef: Array) -> Array | None:
        if not self.reuses_gram:
            return None
        return backend_of(coef).full((*coef.shape, coef.shape[-1]), math.nan, coef)

    def needs_gram(self, state: Array | None) -> Array | None:
        return None if state is None else namespace_of(state).isnan(state[..., 0, 0])

    def gram_to_use(self, now: Iterate, new: Array) -> Array:
        """Each descent keeps its own matrix, even if the pass made new ones for the others."""
        if (needed := self.needs_gram(now.step_state)) is None:
            return new
        return backend_of(needed).choose(needed, new, now.step_state)

    def may_reuse(self, now: Iterate, after: Progress) -> Array:
        """(B, T): whether the matrix of this step will do for the next."""
        raise NotImplementedError

    def next_state(
        self, now: Iterate, proposal: Proposal, after: Progress, rejected: Array
    ) -> Array | None:
        if not self.reuses_gram:
            return None
        reused = self.may_reuse(now, after) & ~rejected
        return namespace_of(reused).where(reused[..., None, None], proposal.step_state, math.nan)
