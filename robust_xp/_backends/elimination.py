"""An approximate inverse of a sparse Gram matrix, in about linear time. It runs on the host.

Each unknown is a *level*, and two levels are *linked* if their entry is not zero. Eliminating a
level links all its neighbours with each other. That is cheap where links are few or local, but
would fill the matrix where they are many and random. There, however, the diagonal does well.

1. Eliminate levels with few links, in rounds. This uses up chains and trees, and leaves a *core*.
2. Factorise each connected set of the core that is *narrow*, as bands and planar grids are.
3. If some set is not narrow, first go on with step 1 for levels with more links.
4. Of the sets that are still wide, keep only the diagonal.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags_array
from scipy.sparse.csgraph import connected_components, reverse_cuthill_mckee
from scipy.sparse.linalg import splu

_FEW_LINKS, _MORE_LINKS = 3, 48
"""Eliminating a level with the first number never adds to the links. The second is for bands that
branch, or that cross a small factor such as the year."""
_MOST_GROWTH = 1.25
"""The rounds end once they have multiplied the entries by this, as they soon do if links are
random."""
_LEAST_SHARE = 0.02
"""A round reads the whole matrix, so it must remove this share of the levels."""
_SMALL_CORE = 300
"""So few levels are factorised in less time than a few rounds take."""
_NARROW = 10.0
"""A narrow set can be ordered so that no link spans more than so many times the root of its size.
A square grid needs one to four; with random links the span is a share of the size itself."""


class _Round(NamedTuple):
    """The elimination of some levels, no two of which are linked."""

    removed: np.ndarray
    kept: np.ndarray
    pivots: np.ndarray  # (removed, 1)
    multipliers: csr_array  # (kept, removed)


def _unlinked_levels(matrix: csr_array, most_links: int, preferred: int) -> np.ndarray:
    """Flags of levels with few links, each of which ranks before all its neighbours."""
    links = np.diff(matrix.indptr) - 1
    # Ties in the order of the labels would give one level of a chain in each round.
    rank = links + np.random.default_rng(0).random(len(links))
    rank[:preferred] -= most_links + 1
    rank[links > most_links] = np.inf
    first = np.minimum.reduceat(rank[matrix.indices], matrix.indptr[:-1])
    return (rank == first) & (links <= most_links)


def _in_wide_set(matrix: csr_array) -> np.ndarray:
    """Flags of the levels whose connected set is not narrow."""
    _, sets = connected_components(matrix, directed=False)
    place = np.empty_like(sets)
    place[reverse_cuthill_mckee(matrix, symmetric_mode=True)] = np.arange(len(sets))
    span = place - np.minimum.reduceat(place[matrix.indices], matrix.indptr[:-1])
    too_long = span > _NARROW * np.sqrt(np.bincount(sets))[sets]
    return (np.bincount(sets, too_long) > 0)[sets]


class Elimination:
    def __init__(self, matrix: csr_array, preferred: int) -> None:
        """Of a positive definite matrix, whose first `preferred` levels are best removed first."""
        self._rounds: list[_Round] = []
        for most_links in (_FEW_LINKS, _MORE_LINKS):
            matrix = self._core(matrix, most_links, 0 if self._rounds else preferred)
            wide = _in_wide_set(matrix)
            if not wide.any():
                break
        self.is_exact = not wide.any()
        self._wide, self._narrow = np.flatnonzero(wide), np.flatnonzero(~wide)
        self._diagonal = matrix.diagonal()[wide, None]
        # A positive definite matrix needs no pivoting, which would spoil the order.
        self._factors = splu(
            matrix[self._narrow][:, self._narrow].tocsc(),
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0.0,
            options={"SymmetricMode": True},
        )

    def _core(self, matrix: csr_array, most_links: int, preferred: int) -> csr_array:
        """Step 1."""
        most_entries = _MOST_GROWTH * matrix.nnz
        while matrix.shape[0] > _SMALL_CORE and matrix.nnz <= most_entries:
            chosen = _unlinked_levels(matrix, most_links, preferred)
            if not _LEAST_SHARE <= chosen.mean() < 1:
                break
            removed, kept = np.flatnonzero(chosen), np.flatnonzero(~chosen)
            pivots, rows = matrix.diagonal()[removed], matrix[kept]
            links = rows[:, removed]
            multipliers = links @ diags_array(1 / pivots)
            self._rounds.append(
                _Round(removed=removed, kept=kept, pivots=pivots[:, None], multipliers=multipliers)
            )
            matrix, preferred = rows[:, kept] - multipliers @ links.T, 0
        return matrix

    def solve(self, right: np.ndarray) -> np.ndarray:
        """For (levels, J) right sides."""
        of_removed = []
        for own in self._rounds:
            of_removed.append(right.take(own.removed, axis=0))
            right = right.take(own.kept, axis=0) - own.multipliers @ of_removed[-1]
        solved = np.empty_like(right)
        solved[self._wide] = right[self._wide] / self._diagonal
        solved[self._narrow] = self._factors.solve(right[self._narrow])
        for own in reversed(self._rounds):
            whole = np.empty((len(own.removed) + len(own.kept), right.shape[1]))
            whole[own.removed] = of_removed.pop() / own.pivots - own.multipliers.T @ solved
            whole[own.kept] = solved
            solved = whole
        return solved
