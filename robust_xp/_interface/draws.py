"""The replicates of a bootstrap, and the intervals that they give."""

import statistics
from dataclasses import dataclass
from operator import attrgetter
from typing import Any

from robust_xp._backends import Backend, LibraryArray, backend_of, register_tree
from robust_xp._bootstrap.replicates import Replicates
from robust_xp._common import options, stored
from robust_xp._inference.intervals import confidence_level


@dataclass(frozen=True, eq=False, repr=False)
class Bootstrap:
    """Bootstrap replicates. Those that failed are NaN, and are left out of every summary.

    Examples:
        >>> import robust_xp as rxp
        >>> fit = rxp.fit("salinity ~ lag + discharge", rxp.datasets.load("salinity"))
        >>> draws = rxp.bootstrap(fit, replicates=500, method="fast")
        >>> draws.coef.shape
        (500, 3)
    """

    _replicates: Replicates
    _estimate: LibraryArray
    _aliased: LibraryArray
    _acceleration: LibraryArray
    names: tuple[str, ...]
    """Those of the coefficients."""
    scheme: str | None = None
    """One of "pairs", "residual", "wild", "cluster" or "block"; None if stored by release 0.1.0."""
    _unit: str = ""
    """What one draw of the scheme takes, in words."""
    _encode: Any = None
    """The fit's, from which a plot learns the levels. A pickle and JAX's trees leave it out."""

    def _described(self) -> str:
        return f'scheme "{self.scheme}" ({self._unit})' if self.scheme else "an unknown scheme"

    @property
    def _backend(self) -> Backend:
        return backend_of(self._estimate)

    @property
    def coef(self) -> LibraryArray:
        """(..., replicates, p): the coefficients of each resample."""
        return self._backend.memory.frozen(self._replicates.coef)

    @property
    def scale(self) -> LibraryArray:
        """(..., replicates): the scale of each resample."""
        return self._backend.memory.frozen(self._replicates.scale)

    @property
    def converged(self) -> LibraryArray:
        """(..., replicates): false for those that failed."""
        return self._backend.memory.frozen(self._replicates.converged)

    @property
    def estimate(self) -> LibraryArray:
        """The coefficients of the fit itself."""
        return self._backend.memory.frozen(self._estimate)

    @property
    def n_failed(self) -> LibraryArray:
        """How many did not converge, or left a coefficient undetermined."""
        bk = self._backend
        xp = bk.xp
        with bk.memory.working_on(self._estimate):
            return bk.memory.frozen(xp.sum(xp.astype(~self.converged, bk.index_dtype), axis=-1))

    def _series(self, blank: float) -> tuple[LibraryArray, LibraryArray]:
        """(..., p, replicates) departures from the estimate, and how many are sound."""
        xp = self._backend.xp
        sound = self.converged[..., None, :]
        departures = xp.matrix_transpose(self.coef) - self._estimate[..., None]
        count = xp.sum(xp.astype(sound, departures.dtype), axis=-1)
        return xp.where(sound, departures, blank), count

    def _spread(self) -> tuple[LibraryArray, LibraryArray]:
        """The covariance in units that keep its squares finite, and those units."""
        xp = self._backend.xp
        series, count = self._series(0.0)
        unit = xp.max(xp.abs(series), axis=-1)
        series = series / xp.where(unit > 0, unit, 1.0)[..., None]
        centred = series - (xp.sum(series, axis=-1) / count)[..., None]
        centred = xp.where(self.converged[..., None, :], centred, 0.0)
        freedom = xp.where(count > 1, count - 1, xp.nan)[..., None]
        return xp.matmul(centred, xp.matrix_transpose(centred)) / freedom, xp.where(
            self._aliased, xp.nan, unit
        )

    @property
    def cov(self) -> LibraryArray:
        """(..., p, p): the covariance of the replicates."""
        with self._backend.memory.working_on(self._estimate):
            matrix, unit = self._spread()
            return matrix * (unit[..., :, None] * unit[..., None, :])

    @property
    def stderr(self) -> LibraryArray:
        """(..., p): their standard deviations."""
        bk = self._backend
        xp = bk.xp
        with bk.memory.working_on(self._estimate):
            matrix, unit = self._spread()
            return xp.sqrt(xp.linalg.diagonal(matrix)) * unit

    def _bca_levels(
        self, series: LibraryArray, count: LibraryArray, tails: tuple[float, float]
    ) -> LibraryArray:
        bk = self._backend
        xp = bk.xp
        below = xp.sum(
            xp.astype(series < 0, count.dtype) + xp.astype(series <= 0, count.dtype), axis=-1
        )
        share = xp.minimum(xp.maximum(below / 2, 0.5), count - 0.5) / count
        bias = bk.special.normal_quantile(share)[..., None]
        normal = [statistics.NormalDist().inv_cdf(tail) for tail in tails]
        z = bias + bk.asarray(normal, bias, bias.dtype)
        return bk.special.normal_cdf(
            bias + z / xp.maximum(1 - self._acceleration[..., None] * z, 1e-6)
        )

    def conf_int(self, level: float = 0.95, kind: str = "percentile") -> LibraryArray:
        """(..., p, 2) intervals: "percentile", "basic" or "bca"."""
        kind = options.choice("kind", kind, ("percentile", "basic", "bca"))
        level = confidence_level(level)
        tails = (0.5 - level / 2, 0.5 + level / 2)
        bk = self._backend
        xp = bk.xp
        with bk.memory.working_on(self._estimate):
            series, count = self._series(float("inf"))
            if kind == "bca":
                levels = self._bca_levels(series, count, tails)
            else:
                levels = (
                    bk.asarray(tails, series, series.dtype)
                    + xp.zeros_like(self._estimate)[..., None]
                )
            last = xp.maximum(count - 1, 0.0)[..., None]
            place = xp.where(xp.isnan(levels), 0.0, levels) * last
            lower = xp.floor(place)
            ordered = xp.sort(series)
            low, high = (
                xp.take_along_axis(ordered, xp.astype(at, bk.index_dtype), axis=-1)
                for at in (lower, xp.minimum(lower + 1, last))
            )
            ends = low + (place - lower) * (high - low)
            ends = -xp.flip(ends, axis=-1) if kind == "basic" else ends
            blank = (self._aliased | (count < 2))[..., None]
            return xp.where(blank, xp.nan, self._estimate[..., None] + ends)

    def __reduce__(self) -> tuple[Any, ...]:
        return stored.reduced("bootstrap", self)

    def __repr__(self) -> str:
        replicates = self.converged.shape[-1]
        return (
            f"<Bootstrap: {replicates} replicates, {self.n_failed} failed, {self._described()}, "
            f"stderr={self.stderr!r}>"
        )


_ARRAYS = ("_replicates", "_estimate", "_aliased", "_acceleration")
_WORDS = ("names", "scheme", "_unit")

register_tree(
    Bootstrap,
    lambda b: (attrgetter(*_ARRAYS)(b), attrgetter(*_WORDS)(b)),
    lambda words, arrays: Bootstrap(**dict(zip(_WORDS + _ARRAYS, (*words, *arrays), strict=True))),
)
