"""An approximate inverse of the weighted Gram matrix of absorbed effects. It runs on the host.

Its columns come in *terms*, each with one entry in a row. The first is the *main* factor.

1. Scale the matrix to a unit diagonal, and add a tiny ridge, since it is singular.
2. Eliminate all the terms together (`elimination.py`).
3. If that is not exact, a factor with random links may be hiding a chain between two others. So
   take each pair of factors by itself, and add up their inverses (additive Schwarz).

A zero right side for the main factor then gives the inverse of its Schur complement.
"""

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags_array

from robust_xp._backends.elimination import Elimination


class HostColumns(NamedTuple):
    """A term of one fit."""

    codes: np.ndarray  # (n,)
    size: int
    values: np.ndarray | None  # (n,), or None for ones


def _ridge(eps: float) -> float:
    """For right sides of precision `eps`. The smaller it is, the longer a chain it leaves exact.

    But a direction that changes no fitted value is magnified by float64's precision over its
    square. That must keep the squared rounding errors of the right side below eps^1.5.
    """
    return float(np.sqrt(np.finfo(np.float64).eps * eps**0.5))


def _gram(terms: Sequence[HostColumns], weights: np.ndarray) -> csr_array:
    starts = np.cumsum([0, *(term.size for term in terms)])
    root = np.sqrt(weights, dtype=np.float64)
    entries = np.stack([root if term.values is None else root * term.values for term in terms], 1)
    places = np.stack([term.codes for term in terms], axis=1) + starts[:-1]
    design = csr_array(
        (entries.ravel(), places.ravel(), np.arange(0, places.size + 1, len(terms))),
        shape=(len(weights), starts[-1]),
    )
    return design.T.tocsr() @ design


def _factor_of_each_level(terms: Sequence[HostColumns]) -> np.ndarray:
    """The first term with the same codes, so that varying slopes stay with their factor."""
    firsts = [
        [np.array_equal(term.codes, own.codes) for own in terms].index(True) for term in terms
    ]
    return np.repeat(firsts, [term.size for term in terms])


class _Subset(NamedTuple):
    levels: np.ndarray | slice
    elimination: Elimination


class SchurInverse:
    def __init__(self, terms: Sequence[HostColumns], weights: np.ndarray, eps: float) -> None:
        """For (n,) `weights`, and right sides of precision `eps`."""
        gram, self._n_main = _gram(terms, weights), terms[0].size
        diagonal = gram.diagonal()
        present = diagonal > 0
        scale = present / np.sqrt(np.where(present, diagonal, 1.0))
        # Without a ridge on the main factor, effects that the rows leave undecided come out as
        # they do with the diagonal preconditioner.
        ridge = _ridge(eps) * (np.arange(len(scale)) >= self._n_main)
        matrix = diags_array(scale) @ gram @ diags_array(scale) + diags_array(ridge + ~present)
        matrix = csr_array(matrix)
        self._scale, self._ridge = scale[self._n_main :, None], ridge[:, None]
        self._subsets = [_Subset(levels=slice(None), elimination=Elimination(matrix, self._n_main))]
        if self._subsets[0].elimination.is_exact:
            return
        factor = _factor_of_each_level(terms)
        if len(pairs := list(combinations(np.unique(factor), 2))) > 1:
            self._subsets = []
            for pair in pairs:
                levels = np.flatnonzero(np.isin(factor, pair))
                elimination = Elimination(matrix[levels][:, levels], terms[pair[0]].size)
                self._subsets.append(_Subset(levels=levels, elimination=elimination))

    def solve(self, right: np.ndarray) -> np.ndarray:
        """For (G, J) right sides, where G counts the levels of all terms but the main one."""
        padded = np.concatenate([np.zeros((self._n_main, right.shape[1])), self._scale * right])
        solved = np.zeros_like(padded)
        for levels, elimination in self._subsets:
            once = elimination.solve(padded[levels])
            # An eigenvalue λ gives λ/(λ + ridge)² in place of 1/(λ + ridge). So rounding errors are
            # not magnified along directions that change no fitted value.
            solved[levels] += once - elimination.solve(self._ridge[levels] * once)
        return self._scale * solved[self._n_main :]
