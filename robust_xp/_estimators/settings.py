"""Everything about a fit that is settled before any value is read."""

from dataclasses import dataclass, replace
from typing import NamedTuple

from robust_xp._backends import Array
from robust_xp._backends.placement import Placement
from robust_xp._maths.losses import Loss
from robust_xp._preparation.layout import Layout
from robust_xp._search.fast_s import Search

CLUSTERED = ("cluster", "jackknife")
SANDWICHES = ("sandwich", *CLUSTERED, "hac")
COVARIANCES = ("type1", "type2", "type3", "weighted", *SANDWICHES)
OWN_COVARIANCES = ("smdm", "lts")
"""Each is for the method of that name alone."""
WEIGHTED = ("weighted", *OWN_COVARIANCES)
"""Those that invert X′X under the robust weights."""


@dataclass(frozen=True)
class Estimator:
    method: str
    loss: Loss
    """The loss of the last stage."""
    search: Search | None = None
    """For all but M."""
    scale: str | None = None
    """For M: a scale method, or "fixed"."""
    first_loss: Loss | None = None
    """For M: a loss to converge with before `loss`."""
    hmat: bool = False
    reweighted: bool = False
    """For LTS: whether least squares follows the raw fit."""

    @property
    def stage_losses(self) -> tuple[Loss, ...]:
        if self.method == "lts":
            return (self.loss,) * (1 + self.reweighted)
        if self.search is not None and self.method in ("mm", "smdm"):
            return self.search.loss, self.loss
        return (self.loss,)

    @property
    def s_loss(self) -> Loss | None:
        """That of the first stage, where this is an S fit."""
        return None if self.search is None or self.method == "lts" else self.search.loss

    @property
    def has_s_scale(self) -> bool:
        """Whether the last stage has the scale of that S fit."""
        return self.search is not None and self.method in ("s", "mm")

    @property
    def keep(self) -> float:
        """For LTS."""
        assert self.search is not None
        assert self.search.keep is not None
        return self.search.keep

    @property
    def is_raw(self) -> bool:
        return self.method == "lts" and not self.reweighted


def least_rows(method: str, p: Array) -> Array:
    """On fewer, the small-sample factors of LTS are not known."""
    return 2 * p + 1 if method == "lts" else p + 1


@dataclass(frozen=True)
class Plan:
    """Hashable, so that JAX compiles one program for each."""

    estimator: Estimator
    layout: Layout
    placement: Placement
    drop: bool
    tol: float
    max_iter: int
    cov: str | None
    """None for an inner fit, which needs only its estimates."""
    lags: int | None = None
    """For "hac": the last lag; with `lags_by_rule`, a bound on it."""
    clusters: int | None = None
    """A bound on the cluster codes."""
    crossed: tuple[int, ...] = ()
    """For two-way clusters, the same for the second way and for the crossing of both."""
    small_sample: bool = False
    absorbed: tuple[int, ...] = ()
    """For each absorbed factor, a bound on its codes."""
    lags_by_rule: bool = False
    """Whether each member's last lag follows from the number of its rows in use."""
    effective_df: bool = False
    """With `small_sample`: whether each coefficient has degrees of freedom of its own."""
    engine: str | None = None
    """For JAX arrays, as the user gave it. None is settled anew for each program."""
    differentiable: bool | None = None
    """None leaves it to the library: JAX's fits are, and PyTorch's are not."""

    @property
    def groupings(self) -> tuple[int, ...]:
        return () if self.clusters is None else (self.clusters, *self.crossed)

    @property
    def is_sandwich(self) -> bool:
        return self.cov in SANDWICHES

    @property
    def inverts_curvature(self) -> bool:
        """Whether the covariance needs the inverse of W = Σψ′·xx′."""
        return self.is_sandwich or self.cov in ("type2", "type3")

    def without_errors(self) -> "Plan":
        """For an inner fit."""
        return replace(
            self,
            cov=None,
            lags=None,
            lags_by_rule=False,
            clusters=None,
            crossed=(),
            small_sample=False,
            effective_df=False,
        )


class Given(NamedTuple):
    """What a fit is given for each member beside its rows, in the user's units."""

    start: Array = None  # (B, p)
    scale: Array = None  # (B,)
    rounding: Array = None  # (B, k, k): the mean products of the rounding errors in X as stored
