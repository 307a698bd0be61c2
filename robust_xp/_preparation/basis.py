"""The coordinates that the solvers work in, and the way back to the user's.

A row x becomes z = whiten · (x − centre) / spread, and y becomes (y − y_centre) / y_unit.
The rows in use then have Z′Z = n·I, so normal equations, which square the condition number, lose
no digits. Coefficients of z are *working* ones. They multiple back to the user's in two steps:

1. `centred_coef` undoes the whitening and the units, which gives those of the centred columns.
2. `uncentred` moves the centres into the first coefficient, the constant's.

Shapes: B fits of a batch, T candidates or replicates of each, p coefficients, k columns of X
(p less any added constant), m rows of a block.
"""

from typing import NamedTuple

from robust_xp._backends import Array, backend_of, fused, namespace_of
from robust_xp._maths.linalg import apply, invert_lower


def rank_tolerance(like: Array) -> float:
    """A column is aliased if earlier ones reproduce it to within this share of their raw size.

    It leaves a fifth of the digits for the rounding of whatever computed the columns.
    """
    return backend_of(like).eps(like) ** 0.8


class Rounding(NamedTuple):
    """The rounding errors that reach a residual."""

    response: Array  # (B, 1): of y
    raw: Array  # (B, p, p): of raw values, in proportion to their own coefficients
    cancelling: Array  # (B, p, p): of whitening, in proportion to the terms that cancel in it

    @fused
    def floor(self, coef: Array) -> Array:
        """(B, T): the largest residual that rounding can explain, at these working coefficients."""
        xp = namespace_of(coef)
        each = xp.maximum(xp.abs(coef @ self.raw), xp.abs(coef) @ self.cancelling)
        return self.response + xp.sum(each, axis=-1)


class Basis(NamedTuple):
    centre: Array  # (B, p); zero unless the first column is constant
    spread: Array  # (B, p); a constant first column's is its value
    starts_with_constant: Array  # (B,): whether the first column is constant
    y_centre: Array  # (B,)
    y_unit: Array  # (B,): the spread of y
    weight_unit: Array  # (B,): a typical precision weight
    raw_size: Array  # (B, p): a typical raw |x| over its spread
    y_raw_size: Array  # (B,): a typical raw |y| over its unit
    fence: Array  # (B, p): rows further than this from the centre took no part in the whitening
    aliased: Array  # (B, p): whether the column depends on earlier ones
    whiten: Array  # (B, p, p), lower triangular, zero in aliased rows and columns
    hat: Array | None = None  # (B, p, p): a whitening whose squared row norms are leverages
    # (B, p, p): the second moments of the rounding errors of columns stored in less precision
    stored_rounding: Array | None = None

    @property
    def fenced(self) -> Array:
        """(B,): whether any column has a fence."""
        xp = namespace_of(self.fence)
        return xp.any(xp.isfinite(self.fence), axis=-1)

    @property
    def scale_unit(self) -> Array:
        """(B,): what takes a scale from the working units to the user's."""
        return self.y_unit * namespace_of(self.y_unit).sqrt(self.weight_unit)

    @property
    def rounding(self) -> Rounding:
        bk = backend_of(self.raw_size)
        xp = bk.xp
        eps = bk.eps(self.raw_size)
        unit = 4 * eps if eps < 1e-10 else eps  # float32 has no digits to spare for a margin.
        size = unit * self.raw_size[:, None, :]
        cancelling = xp.abs(self.whiten) * xp.minimum(size, unit)
        return Rounding(
            response=unit * self.y_raw_size[:, None], raw=self.whiten * size, cancelling=cancelling
        )

    def stored_noise(self, combinations: Array) -> Array:
        """(..., J): the typical rounding error of (..., J, p) combinations of the scaled columns.

        It is that of columns which were stored in less precision than the fit has.
        """
        xp = namespace_of(combinations)
        if self.stored_rounding is None:
            return xp.zeros_like(combinations[..., 0])
        # Beyond a fence lie huge values, whose errors say nothing of the others.
        raw = combinations * xp.where(xp.isfinite(self.fence), 0.0, 1 / self.spread)[..., None, :]
        return xp.sqrt(xp.maximum(xp.vecdot(raw @ self.stored_rounding, raw), 0.0))

    def centred_coef(self, coef: Array) -> Array:
        """(B, T, p) coefficients in the user's units, for the centred columns."""
        return (coef @ self.whiten) * (self.y_unit[:, None] / self.spread)[:, None, :]

    def uncentred(self, centred: Array) -> Array:
        """(B, T, p) coefficients of the columns as given, from those of the centred ones."""
        offset = (self.y_centre[:, None] - apply(centred, self.centre)) / self.spread[:, :1]
        first = centred[..., :1] + offset[..., None]
        return namespace_of(centred).concat([first, centred[..., 1:]], axis=-1)

    @fused
    def user_coef(self, coef: Array) -> Array:
        return self.uncentred(self.centred_coef(coef))

    def working_coef(self, coef: Array) -> Array:
        """The inverse of `user_coef`."""
        xp = namespace_of(coef)
        offset = (self.y_centre[:, None] - apply(coef, self.centre)) / self.spread[:, :1]
        centred = xp.concat([coef[..., :1] - offset[..., None], coef[..., 1:]], axis=-1)
        scaled = centred * (self.spread / self.y_unit[:, None])[:, None, :]
        scaled = xp.where(self.aliased[:, None, :], 0.0, scaled)
        return scaled @ invert_lower(self.whiten, self.aliased)


def uncentring(basis: Basis) -> Array:
    """The map from coefficients of centred columns to those of raw ones, both per spread."""
    bk = backend_of(basis.centre)
    eye = bk.eye(basis.centre.shape[-1], basis.centre)
    return eye - eye[:, :1] * (basis.centre / basis.spread)[..., None, :]


def centre_columns(X: Array, basis: Basis, intercept: bool) -> tuple[Array, Array | None]:
    """X less its centres, and the multiple of them that each row lost; None if that is one.

    Without an added constant, that multiple is the row's first value over the column's constant,
    which keeps centring a linear map. Leading axes of any number are allowed.
    """
    if intercept:
        return X - basis.centre[..., None, 1:], None
    xp = namespace_of(X)
    constant = xp.where(basis.starts_with_constant[..., None], X[..., 0], 0.0)
    multiple = constant / basis.spread[..., :1]
    return X - multiple[..., None] * basis.centre[..., None, :], multiple


@fused
def fitted_values(X: Array, centred_coef: Array, basis: Basis, intercept: bool) -> Array:
    """(..., T, m) from (..., m, k) rows and (..., T, p) coefficients of the centred columns."""
    xp = namespace_of(X)
    columns, multiple = centre_columns(X, basis, intercept)
    if multiple is None:
        offset = basis.y_centre[..., None, None] + centred_coef[..., :1]
        centred_coef = centred_coef[..., 1:]
    else:
        offset = (basis.y_centre[..., None] * multiple)[..., None, :]
    return offset + centred_coef @ xp.matrix_transpose(columns)
