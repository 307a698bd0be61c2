"""How much each row adds to each coefficient, by M = Σw·xx′: X′X under the robust weights.

Row i adds cᵢⱼ = (M⁻¹xᵢ)ⱼ times its error to coefficient j. The checks of the standard errors work
with a *root* T for which T·M·T′ is the identity, so that they do not depend on the coding.

Shapes: B fits of a batch, p coefficients.
"""

from typing import NamedTuple

from robust_xp._backends import Array, backend_of, fused, namespace_of
from robust_xp._covariance.clusters import Weights
from robust_xp._maths.linalg import congruence, diagonal_matrix, ridged
from robust_xp._preparation.basis import Basis, uncentring
from robust_xp._preparation.design import Design
from robust_xp._preparation.problem import Problem

NEARLY_SINGULAR = 1e-3
"""A matrix has lost a direction if it keeps less than this share of M there. Float32 resolves
that, and an error from what is left would be thirty times the usual one, or more."""
_SHARPENING_STEPS = 24
"""Enough to sort an eigenvalue that is 1% from that limit to its side of it."""


def unit_root(gram: Array, aliased: Array) -> Array:
    """The T for which T·gram·T′ is the identity but for aliased columns; NaN if there is none."""
    bk = backend_of(gram)
    return bk.linalg.inverse_root(ridged(gram, diagonal_matrix(aliased, gram)))


@fused
def weighted_root(gram: Array, aliased: Array) -> Array:
    """From the (B, p, p) M. The rows of aliased columns are zero."""
    return namespace_of(gram).where(aliased[..., None], 0.0, unit_root(gram, aliased))


class Units(NamedTuple):
    """What a sandwich takes to be independent: clusters, or else single observations."""

    groupings: tuple[int, ...]  # For each way of clustering, a bound on its codes
    case_weights: bool  # A row is then one observation, enlarged. A count makes it several.

    def of_one(self, design: Design, values: Array) -> Array:
        """The values for one observation of each row."""
        return design.case_weighted(values) if self.case_weights else values

    def of_all(self, design: Design, values: Array) -> Array:
        """From the values for one observation, their sum over those that the row stands for."""
        return values if self.case_weights else design.counted(values)


class Influence(NamedTuple):
    """What the checks of a sandwich work from."""

    problem: Problem
    units: Units
    weights: Weights  # The w of M
    root: Array  # (B, p, p): its `weighted_root`


def _coefficient_directions(basis: Basis, root: Array) -> Array:
    """(B, p, p): for each of the user's coefficients, a unit vector in the root's coordinates."""
    xp = namespace_of(root)
    rows = uncentring(basis) @ xp.matrix_transpose(root @ basis.whiten)
    length = xp.sqrt(xp.vecdot(rows, rows))[..., None]
    return rows / xp.where(length > 0, length, 1.0)


@fused
def influence_map(basis: Basis, root: Array) -> Array:
    """(B, p, p): it takes a row z to its c, in units in which each coefficient's Σw·c² is one."""
    return _coefficient_directions(basis, root) @ root


class LostVariance(NamedTuple):
    """How much of each variance lies in directions that a covariance cannot measure."""

    share: Array  # (B, p): of each coefficient's variance
    margin: Array
    """(B, J, p, p), for centred and scaled columns: c′β has an error if each c′·margin·c > 0."""


@fused
def lost_variance(basis: Basis, root: Array, lost: Array, most: float) -> LostVariance:
    """`lost` is (B, J, p, p), in the root's coordinates. An error may lose the share `most`."""
    bk = backend_of(root)
    xp = bk.xp
    eye = bk.eye(root.shape[-1], root)
    directions = _coefficient_directions(basis, root)[:, None, ...]
    share = xp.max(xp.vecdot(directions @ lost, directions), axis=1)
    margin = congruence(xp.matrix_transpose(root @ basis.whiten)[:, None, ...], most * eye - lost)
    return LostVariance(
        share=xp.where(share > 0, share, 0.0), margin=xp.where(xp.isnan(margin), eye, margin)
    )


def lost_directions(kept: Array) -> Array:
    """The projection on the eigenvectors of `kept` whose eigenvalues are `NEARLY_SINGULAR`.

    It is zero if the matrix is indefinite. The first inverse has eigenvalues above a half on
    those, and below on the others; McWeeny's steps drive them to one and zero. So stacked
    products do the work, which every backend has.
    """
    bk = backend_of(kept)
    xp = bk.xp
    root = bk.linalg.inverse_root(kept / NEARLY_SINGULAR + bk.eye(kept.shape[-1], kept))
    first = xp.matrix_transpose(root) @ root
    # Rounding may take an eigenvalue of `kept` just below zero, but no further.
    bounded = xp.max(xp.abs(first), axis=(-2, -1), keepdims=True) < 1.2

    def sharpened(_: Array, matrix: Array) -> Array:
        square = matrix @ matrix
        return 3 * square - 2 * square @ matrix

    found = bk.repeat(_SHARPENING_STEPS, sharpened, xp.where(bounded, first, 0.0))
    return xp.where(xp.isfinite(found), found, 0.0)
