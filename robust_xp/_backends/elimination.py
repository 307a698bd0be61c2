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
from scipy.sparse.csgraph import connected_components, dijkstra
from scipy.sparse.linalg import splu

_FEW_LINKS, _MORE_LINKS = 3, 48
"""Eliminating a level with the first number never adds to the links. The second is for bands that
branch, or that cross a small factor such as the year."""
_MOST_GROWTH = 1.25
"""The rounds end once they have multiplied the entries by this, as they soon do if links are
random."""
_FEWEST_REMOVED = 10
"""A round that finds fewer leaves no chain that a few steps would not cross."""
_MOST_READINGS = 30
"""Of the whole matrix, by all rounds together. Each shortens every chain by a third."""
_SMALL_CORE = 300
"""So few levels are factorised in less time than a few rounds take."""
_NARROW = 8.0
"""A set's *width* is the most levels that lie at one distance from its first. That of a narrow set
is within so many times the root of its size. A square grid needs up to four; with random links the
width is a share of the size itself."""


class _Round(NamedTuple):
    """The elimination of some levels, no two of which are linked."""

    removed: np.ndarray
    kept: np.ndarray
    pivots: np.ndarray  # (removed, 1)
    multipliers: csr_array  # (kept, removed)


def _unlinked_levels(matrix: csr_array, most_links: int, preferred: int) -> np.ndarray:
    """Flags of levels with few links, each of which ranks before all its neighbours.

    The first `preferred` levels rank before the others, and then those with fewer links.
    """
    links = np.diff(matrix.indptr) - 1
    # Ties in the order of the labels would give one level of a chain in each round.
    rank = links + np.random.default_rng(0).random(len(links))
    rank[:preferred] -= most_links + 1
    rank[links > most_links] = np.inf
    first = np.minimum.reduceat(rank[matrix.indices], matrix.indptr[:-1])
    chosen = (rank == first) & (links <= most_links)
    # No more than could double the entries, so that a round which fills the matrix costs little.
    return chosen & (np.cumsum(np.where(chosen, links * (links - 3.0), 0)) <= matrix.nnz)


def _in_wide_set(matrix: csr_array) -> np.ndarray:
    """Flags of the levels whose connected set is not narrow."""
    _, sets = connected_components(matrix, directed=False)
    _, firsts, sizes = np.unique(sets, return_index=True, return_counts=True)
    # Rounding may have removed a tiny link from one side of the diagonal only.
    distance = dijkstra(abs(matrix), directed=False, indices=firsts, unweighted=True, min_only=True)
    starts = np.cumsum(sizes) - sizes
    layers = np.bincount(starts[sets] + distance.astype(np.int64), minlength=len(sets))
    width = np.maximum.reduceat(layers, starts)
    return (width > np.maximum(_NARROW * np.sqrt(sizes), _SMALL_CORE))[sets]


class Elimination:
    def __init__(self, matrix: csr_array, preferred: int) -> None:
        """Of a positive definite matrix, whose first `preferred` levels are best removed first."""
        self._rounds: list[_Round] = []
        self._preferred = preferred
        for most_links in (_FEW_LINKS, _MORE_LINKS):
            matrix = self._core(matrix, most_links)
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

    def _core(self, matrix: csr_array, most_links: int) -> csr_array:
        """Step 1."""
        most_entries, left_to_read = _MOST_GROWTH * matrix.nnz, _MOST_READINGS * matrix.nnz
        while matrix.shape[0] > _SMALL_CORE and matrix.nnz <= min(most_entries, left_to_read):
            left_to_read -= matrix.nnz
            chosen = _unlinked_levels(matrix, most_links, self._preferred)
            if not _FEWEST_REMOVED <= chosen.sum() < len(chosen):
                break
            removed, kept = np.flatnonzero(chosen), np.flatnonzero(~chosen)
            pivots, rows = matrix.diagonal()[removed], matrix[kept]
            links = rows[:, removed]
            multipliers = links @ diags_array(1 / pivots)
            self._rounds.append(
                _Round(removed=removed, kept=kept, pivots=pivots[:, None], multipliers=multipliers)
            )
            matrix = rows[:, kept] - multipliers @ links.T
            self._preferred = int(np.searchsorted(kept, self._preferred))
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
