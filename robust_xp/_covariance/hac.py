"""Newey and West's covariance, for errors that are correlated over time.

It is the sandwich whose meat also has the products of the scores of rows i and j, with Bartlett's
weight 1 − |i − j|/(lags + 1).
"""

from collections.abc import Callable
from dataclasses import dataclass

from robust_xp._backends import Array, backend_of, to_host
from robust_xp._backends.trees import add
from robust_xp._common.spans import span
from robust_xp._covariance.covariance import Described
from robust_xp._covariance.final_fit import FinalFit
from robust_xp._covariance.sandwich import Sandwich, SandwichSums, Scores
from robust_xp._maths.autocovariance import (
    Bartlett,
    Stretch,
    join_stretches,
    newey_west_lags,
    stretch_of,
)
from robust_xp._preparation.design import Design


@dataclass(frozen=True, kw_only=True)
class Hac(Sandwich):
    name = "hac"
    no_absorbed_effects = (
        'cov="cluster" allows for any correlation within a level, and with two columns of groups '
        "also within a period"
    )
    allows_serial_correlation = True
    offers_effective_df = False

    lags: int = 0
    """The last lag; with `lags_by_rule`, a bound on it."""
    lags_by_rule: bool = True
    """Whether each fit's last lag follows from its number of rows in use."""

    def last_lags(self, n: Array) -> Array:
        bk = backend_of(n)
        if self.lags_by_rule:
            return bk.xp.minimum(newey_west_lags(bk.autodiff.stop_gradient(n)), float(self.lags))
        return bk.xp.ones_like(n) * float(self.lags)

    def _window(self, fit: FinalFit) -> Bartlett:
        return Bartlett(
            width=self.last_lags(fit.n)[..., None] + 1, max_lag=min(self.lags, fit.n_rows)
        )

    def meat_sums(self, design: Design, scores: Scores, fit: FinalFit) -> Stretch:
        return stretch_of(scores.of_rows(design), design.counts, self._window(fit))

    def joiner(self, fit: FinalFit) -> Callable[[SandwichSums, SandwichSums], SandwichSums]:
        """The products of rows on either side of the boundary between two blocks are added."""
        window = self._window(fit)

        def join(earlier: SandwichSums, later: SandwichSums) -> SandwichSums:
            others = add(earlier._replace(meat=None), later._replace(meat=None))
            return others._replace(meat=join_stretches(earlier.meat, later.meat, window))

        return join

    def least_block_rows(self, fit: FinalFit) -> int:
        """So that the boundaries are a small part of the work."""
        return 8 * min(self.lags, fit.n_rows)

    def meat(self, fit: FinalFit, sums: Stretch) -> Array:
        return sums.meat

    def label(self, fit: Described) -> str:
        lags = self.last_lags(to_host(fit.n_obs).astype(float).reshape(-1))
        return f"HAC, Bartlett weights to lag {span(lags)}"
