"""The coordinates that the solvers work in, and the way back to the user's.

A row x becomes z = whiten · (x − centre) / spread, and y becomes (y − y_centre) / y_unit.
Normal equations square the condition number, which is harmless for z.
"""

from typing import NamedTuple

from .._backends import Array, backend_of
from .linalg import apply, invert_lower


def rank_tolerance(like: Array) -> float:
    """A column is aliased when earlier ones give it to within this share of their raw size.

    It leaves a fifth of the digits for the rounding of whatever computed the columns.
    """
    return backend_of(like).eps(like) ** 0.8


class Basis(NamedTuple):
    centre: Array  # (B, p); zero unless the first column is constant
    spread: Array  # (B, p); a constant first column's is its value
    anchored: Array  # (B,): whether the first column is constant
    y_centre: Array  # (B,)
    y_unit: Array  # (B,)
    weight_unit: Array  # (B,)
    size: Array  # (B, p): a typical raw |x| over its spread
    y_size: Array  # (B,): a typical raw |y| over its unit
    fence: Array  # (B, p): rows further than this from the centre took no part in the whitening
    aliased: Array  # (B, p)
    whiten: Array  # (B, p, p), lower triangular, zero in aliased rows and columns
    shift: Array  # (B, p, p): from the first whitening to this one
    hat: Array | None = None  # (B, p, p): a whitening whose squared row norms are leverages

    def rewhitened(self, root: Array) -> "Basis":
        return self._replace(whiten=root @ self.whiten, shift=root @ self.shift)

    @property
    def fenced(self) -> Array:
        """(B,): whether any column has a fence."""
        xp = backend_of(self.fence).xp
        return xp.any(xp.isfinite(self.fence), axis=-1)

    @property
    def metric(self) -> Array:
        """The mean of zz′ over the rows inside the fences."""
        return self.shift @ backend_of(self.shift).transposed(self.shift)

    @property
    def gauge(self) -> Array:
        """(B, p): the size of the raw terms that cancel in each coordinate of z."""
        return apply(backend_of(self.whiten).xp.abs(self.whiten), self.size)

    @property
    def scale_unit(self) -> Array:
        return self.y_unit * backend_of(self.y_unit).xp.sqrt(self.weight_unit)

    def noise_floor(self, coef: Array) -> Array:
        """(B, T): the residual that rounding of the user's own numbers can explain."""
        bk = backend_of(coef)
        eps = bk.eps(coef)
        # float32 has no digits to spare for a margin.
        margin = 4 if eps < 1e-10 else 1
        return margin * eps * (self.y_size[:, None] + apply(bk.xp.abs(coef), self.gauge))

    def unwhiten(self) -> Array:
        """The inverse of `whiten`, with ones for the aliased columns."""
        return invert_lower(self.whiten, self.aliased)

    def centred_coef(self, coef: Array) -> Array:
        """(B, T, p) coefficients in the user's units, for the centred columns."""
        return (coef @ self.whiten) * (self.y_unit[:, None] / self.spread)[:, None, :]

    def user_coef(self, coef: Array) -> Array:
        centred = self.centred_coef(coef)
        offset = (self.y_centre[:, None] - apply(centred, self.centre)) / self.spread[:, :1]
        return backend_of(coef).xp.concat(
            [centred[..., :1] + offset[..., None], centred[..., 1:]], axis=-1
        )

    def working_coef(self, coef: Array) -> Array:
        """The inverse of `user_coef`."""
        xp = backend_of(coef).xp
        offset = (self.y_centre[:, None] - apply(coef, self.centre)) / self.spread[:, :1]
        centred = xp.concat([coef[..., :1] - offset[..., None], coef[..., 1:]], axis=-1)
        scaled = centred * (self.spread / self.y_unit[:, None])[:, None, :]
        return xp.where(self.aliased[:, None, :], 0.0, scaled) @ self.unwhiten()


def uncentring(basis: Basis) -> Array:
    """The map from coefficients of centred columns to those of raw ones, both per spread."""
    bk = backend_of(basis.centre)
    eye = bk.eye(basis.centre.shape[-1], basis.centre)
    return eye - eye[:, :1] * (basis.centre / basis.spread)[..., None, :]


def centre_columns(X: Array, basis: Basis, intercept: bool) -> tuple[Array, Array | None]:
    """X less its centres, and the multiple of them that was taken, or None for one.

    Without an added constant, centring subtracts a multiple of the first column, which keeps
    it a linear map. Leading axes of any number are allowed.
    """
    if intercept:
        return X - basis.centre[..., None, 1:], None
    xp = backend_of(X).xp
    lead = xp.where(basis.anchored[..., None], X[..., 0], 0.0) / basis.spread[..., :1]
    return X - lead[..., None] * basis.centre[..., None, :], lead


def fitted_values(X: Array, centred_coef: Array, basis: Basis, intercept: bool) -> Array:
    """(..., T, m) from (..., m, k) rows and (..., T, p) coefficients of the centred columns."""
    bk = backend_of(X)
    columns, lead = centre_columns(X, basis, intercept)
    if lead is None:
        level = basis.y_centre[..., None, None] + centred_coef[..., :1]
        centred_coef = centred_coef[..., 1:]
    else:
        level = (basis.y_centre[..., None] * lead)[..., None, :]
    return level + centred_coef @ bk.transposed(columns)
