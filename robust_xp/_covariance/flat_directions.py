"""Directions in which the loss does not curve, so that W = Σψ′·xx′ has no inverse.

Huber's ψ′ is zero beyond the corner. If all the rows of a dummy lie there, a range of values fits
them equally well. Such a direction has no standard error, and the rounding errors of W's inverse
would spoil those of the others. So M = Σw·xx′ stands in for W there, which leaves the others as
they are. Shapes: B fits of a batch, p coefficients.
"""

from typing import NamedTuple

from robust_xp._backends import Array, backend_of, fused
from robust_xp._covariance.influence import (
    NEARLY_SINGULAR,
    LostVariance,
    lost_directions,
    lost_variance,
    weighted_root,
)
from robust_xp._maths.linalg import congruence, diagonal_matrix, ridged
from robust_xp._preparation.basis import Basis

MOST_FLAT_SHARE = 1e-4
"""A coefficient has no error if more of its variance lies in a flat direction. Any share would
do, but for rounding."""


class Flatness(NamedTuple):
    filling: Array  # (B, p, p): to add to W; zero where no direction is flat
    lost: LostVariance


@fused
def _relative_curvature(
    curvature: Array, gram: Array, mean_slope: Array, aliased: Array
) -> tuple[Array, Array, Array]:
    """The root of M; W in its coordinates, where it is usually near the identity; and if it is."""
    bk = backend_of(gram)
    xp = bk.xp
    root = weighted_root(gram, aliased)
    usual = xp.maximum(mean_slope, bk.eps(gram))[:, None, None]
    relative = congruence(root, ridged(curvature, 0.0)) / usual + diagonal_matrix(aliased, gram)
    return (
        root,
        relative,
        bk.linalg.is_definite(relative - NEARLY_SINGULAR * bk.eye(root.shape[-1], root)),
    )


def find_flatness(
    basis: Basis, curvature: Array, gram: Array, mean_slope: Array, wanted: Array
) -> Flatness:
    """From the (B, p, p) W and M, and the (B,) Σψ′/Σw."""
    bk = backend_of(gram)
    xp = bk.xp
    basis, curvature, gram, mean_slope = bk.autodiff.stop_gradient(
        (basis, curvature, gram, mean_slope)
    )
    root, relative, curved = _relative_curvature(curvature, gram, mean_slope, basis.aliased)
    flat, zeros = wanted & ~curved, xp.zeros_like(gram)

    def found() -> Flatness:
        projection = xp.where(flat[:, None, None], lost_directions(relative), 0.0)
        filling = congruence(gram @ xp.matrix_transpose(root), projection)
        return Flatness(
            filling=xp.where(flat[:, None, None], filling, 0.0),
            lost=lost_variance(basis, root, projection[:, None, ...], MOST_FLAT_SHARE),
        )

    eye = zeros + bk.eye(gram.shape[-1], gram)
    nothing = LostVariance(share=zeros[..., 0], margin=eye[:, None, ...])
    return bk.when(flat, found, Flatness(filling=zeros, lost=nothing), rare=True)
