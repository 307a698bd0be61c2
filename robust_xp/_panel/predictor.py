"""A fit's slopes and absorbed effects in the user's units, and predictions from them.

Shapes: p columns of X, m new rows, G levels of a factor.
"""

from collections.abc import Sequence
from typing import NamedTuple

from robust_xp._backends import Array, backend_of, namespace_of
from robust_xp._preparation.whitening import STORED_MARGIN
from robust_xp._rows.absorbed import AbsorbedColumns

_UNDETERMINED = 0.3
"""The null vector changes a prediction if it does so by more than eps to this power. Less may be
an error of the iterations."""


class Linear(NamedTuple):
    """A function of a row: slopes on the centred regressors, and an effect for each factor."""

    slopes: Array  # (..., p)
    effects: tuple[Array, ...]  # (..., G), in the user's order
    varying_slopes: tuple[Array, ...]  # (..., G), for each variable

    def at(self, X: Array, columns: AbsorbedColumns, owners: Sequence[int]) -> Array:
        """(..., m), for centred (..., m, p) rows; NaN where a code is −1.

        `owners` has the position of each variable's factor.
        """
        xp = namespace_of(X)

        def of_levels(values: Array, codes: Array) -> Array:
            return xp.where(codes < 0, xp.nan, xp.take(values, xp.maximum(codes, 0), axis=-1))

        total = xp.matmul(self.slopes[..., None, :], xp.matrix_transpose(X))[..., 0, :]
        for effects, codes in zip(self.effects, columns.codes, strict=True):
            total = total + of_levels(effects, codes)
        for slopes, variable, at in zip(
            self.varying_slopes, columns.variables, owners, strict=True
        ):
            finite = xp.where(xp.isfinite(variable), variable, xp.nan)
            total = total + of_levels(slopes, columns.codes[at]) * finite
        return total


class Predictor(NamedTuple):
    centre: Array  # (..., p)
    y_centre: Array  # (...)
    model: Linear
    """Its effects are NaN for levels without rows."""
    null_vector: Linear
    """A random change of the model that changes no fitted value. A new row whose prediction it
    would change is not estimable, and gets NaN."""
    stored_noise: Array | None = None
    """(...): what the rounding of columns stored in float32 typically adds to its value."""

    def _tolerance(self, X: Array) -> Array:
        """(..., m): of the null vector's value on centred rows."""
        bk = backend_of(X)
        size = 1 + bk.xp.sum(bk.xp.abs(X * self.null_vector.slopes[..., None, :]), axis=-1)
        tolerance: Array | float = bk.eps(X) ** _UNDETERMINED
        if self.stored_noise is not None:
            tolerance = tolerance + STORED_MARGIN * self.stored_noise[..., None]
        return tolerance * size

    def is_undetermined_change(self, changes: Array) -> Array:
        """(..., m): whether the effect of these (..., m, p) changes of X is not estimable."""
        xp = namespace_of(changes)
        moved = xp.sum(changes * self.null_vector.slopes[..., None, :], axis=-1)
        return xp.abs(moved) > self._tolerance(changes)

    def predict(
        self, X: Array, columns: AbsorbedColumns, owners: Sequence[int], known: Array | None = None
    ) -> Array:
        """(..., m). Rows that are `known` took part in the fit, and so are estimable."""
        xp = namespace_of(X)
        X = X - self.centre[..., None, :]
        undetermined = xp.abs(self.null_vector.at(X, columns, owners)) > self._tolerance(X)
        if known is not None:
            undetermined = undetermined & ~known
        values = self.y_centre[..., None] + self.model.at(X, columns, owners)
        return xp.where(undetermined, xp.nan, values)

    def effects(self) -> tuple[Array, ...]:
        """For the regressors as given. The first factor's hold the constant."""
        xp = namespace_of(self.centre)
        first, *others = self.model.effects
        constant = self.y_centre - xp.vecdot(self.centre, self.model.slopes)
        return (first + constant[..., None], *others)
