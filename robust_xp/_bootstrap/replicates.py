"""What the methods of making replicates share."""

from dataclasses import dataclass
from typing import NamedTuple

from robust_xp._backends import Array
from robust_xp._bootstrap.schemes import Scheme, resample
from robust_xp._maths.linalg import diagonal_matrix, ridged
from robust_xp._preparation.design import Design
from robust_xp._preparation.problem import Problem


class Replicates(NamedTuple):
    coef: Array  # (B, T, p)
    scale: Array  # (B, T)
    converged: Array  # (B, T)


@dataclass(frozen=True, eq=False)
class Resampler:
    scheme: Scheme
    units: Array | None
    key: Array
    n: int

    def draw(self, design: Design, replicates: Array) -> tuple[Array | None, Array | None]:
        return resample(self.scheme, design, self.units, self.key, replicates, self.n)

    @property
    def width(self) -> int:
        """The elements that one replicate's draw takes, beside those of a block."""
        return self.scheme.draws or 1


def inverse_if_regular(gram: Array, problem: Problem) -> tuple[Array, Array]:
    """Invert (B, T, p, p) weighted Gram matrices, and tell those that determine every coefficient.

    One does not when, say, none of a dummy's rows was drawn.
    """
    bk, basis = problem.backend, problem.basis
    eps, n = bk.eps(gram), problem.mass[:, None, None, None]
    floor = diagonal_matrix(bk.xp.astype(basis.aliased, gram.dtype) + eps**0.9, gram)
    root = bk.inverse_root(ridged(gram / n, floor[:, None, ...]))
    inverted = bk.transposed(root) @ root
    return inverted / n, bk.xp.max(bk.diagonal(inverted), axis=-1) < eps**-0.5
