"""Everything about a fit that is settled before any value is read."""

from dataclasses import dataclass, replace

from robust_xp._backends.placement import Placement
from robust_xp._covariance.covariance import NO_COVARIANCE, Covariance
from robust_xp._descent.state import Limits
from robust_xp._estimators.estimator import Estimator
from robust_xp._preparation.layout import Layout


@dataclass(frozen=True, kw_only=True)
class Plan:
    """Hashable, so that JAX compiles one program for each."""

    estimator: Estimator
    covariance: Covariance
    limits: Limits
    layout: Layout
    placement: Placement
    drop: bool
    """Whether rows with missing values are left out, and are no error."""
    absorbed: tuple[int, ...] = ()
    """For each absorbed factor, a bound on its codes."""
    varying: tuple[int, ...] = ()
    """For each variable with varying slopes, the position of its factor; in rising order."""
    engine: str | None = None
    """For JAX arrays, as the user gave it. None is settled anew for each program."""
    differentiable: bool | None = None
    """None leaves it to the library: JAX's fits are, and PyTorch's are not."""

    @property
    def has_errors(self) -> bool:
        return self.covariance != NO_COVARIANCE

    def without_errors(self) -> "Plan":
        """For a fit within another computation, which needs only its estimates."""
        return replace(self, covariance=NO_COVARIANCE)
