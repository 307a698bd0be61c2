"""Everything about a fit that is settled before any value is read."""

from dataclasses import dataclass, replace
from typing import NamedTuple

from robust_xp._backends import Array
from robust_xp._backends.placement import Storage
from robust_xp._maths.losses import Loss
from robust_xp._preparation.layout import Layout
from robust_xp._search.fast_s import Search

CLUSTERED = ("cluster", "jackknife")
SANDWICHES = ("sandwich", *CLUSTERED, "hac")
COVARIANCES = ("type1", "type2", "type3", "weighted", *SANDWICHES)


@dataclass(frozen=True)
class Estimator:
    method: str
    loss: Loss
    """The loss of the last stage."""
    search: Search | None = None
    """For S and MM."""
    scale: str | None = None
    """For M: a scale method, or "fixed"."""
    first_loss: Loss | None = None
    """For M: a loss to converge with before `loss`."""
    hmat: bool = False

    @property
    def stage_losses(self) -> tuple[Loss, ...]:
        if self.search is not None and self.method == "mm":
            return self.search.loss, self.loss
        return (self.loss,)


@dataclass(frozen=True)
class Plan:
    """Hashable, so that JAX compiles one program for each."""

    estimator: Estimator
    layout: Layout
    storage: Storage
    drop: bool
    tol: float
    max_iter: int
    cov: str | None
    """None for an inner fit, which needs only its estimates."""
    lags: int | None = None
    clusters: int | None = None
    """A bound on the cluster codes."""
    crossed: tuple[int, ...] = ()
    """For two-way clusters, the same for the second way and for the crossing of both."""
    small_sample: bool = False
    absorbed: tuple[int, ...] = ()
    """For each absorbed factor, a bound on its codes."""

    @property
    def groupings(self) -> tuple[int, ...]:
        return () if self.clusters is None else (self.clusters, *self.crossed)

    @property
    def is_sandwich(self) -> bool:
        return self.cov in SANDWICHES

    def without_errors(self) -> "Plan":
        """For an inner fit."""
        return replace(self, cov=None, lags=None, clusters=None, crossed=(), small_sample=False)


class Given(NamedTuple):
    """The options of an M fit that are arrays, in the user's units."""

    start: Array = None  # (B, p)
    scale: Array = None  # (B,)
