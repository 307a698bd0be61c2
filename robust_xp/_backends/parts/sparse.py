"""`bk.sparse`: work that follows the links between levels one by one, and so runs on the host."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from robust_xp._backends.array import Array
from robust_xp._backends.core import Part
from robust_xp._backends.peeling import peel


class Columns(NamedTuple):
    """A term of `size` sparse columns. Row i has its one entry in column `codes[i]`."""

    codes: Array  # (n,)
    size: int
    values: Array | None  # (B or 1, 1, n): the entries, or None for ones


class Sparse(Part):
    available = True
    """False where a program has no values to take to the host."""

    def peel(self, codes: Sequence[Array], copies: Array) -> Array:
        """(B, 1, n): the visit that removes each row as a singleton; see `peeling.py`."""
        bk = self.bk
        on_host = [bk.to_host(own) for own in codes]
        visits = np.stack([peel(on_host, own[0]) for own in bk.to_host(copies)])
        return bk.asarray(visits[:, None, :], copies, bk.index_dtype)

    def schur_inverse(
        self, terms: Sequence[Columns], weights: Array, wanted: Array
    ) -> Callable[[Array], Array]:
        """About the inverse of A′·weights·A, once the first term of A has been eliminated.

        The weights are (B or 1, 1, n), and not negative. The result maps (B, J, G) arrays, for the
        G columns of the later terms. It gives zero for the (B, J) series that are not `wanted`.
        """
        # SciPy's sparse modules take long to import, and few fits need them.
        from robust_xp._backends.effects_gram import HostColumns, SchurInverse

        bk = self.bk
        flags = bk.to_host(wanted)

        def by_member(rows: Array | None) -> Any:
            if rows is None:
                return [None] * len(flags)
            return np.broadcast_to(bk.to_host(rows)[:, 0], (len(flags), rows.shape[-1]))

        on_host = [(bk.to_host(term.codes), term.size, by_member(term.values)) for term in terms]
        host_weights, inverses = by_member(weights), {}
        for member in np.flatnonzero(flags.any(axis=1)):
            own = [HostColumns(codes=c, size=size, values=v[member]) for c, size, v in on_host]
            inverses[member] = SchurInverse(own, host_weights[member], bk.eps(weights))

        def solve(right: Array) -> Array:
            host_right = bk.to_host(right)
            solved = np.zeros_like(host_right)
            for member, inverse in inverses.items():
                series = member, flags[member]
                solved[series] = inverse.solve(host_right[series].T).T
            return bk.asarray(solved, right, right.dtype)

        return solve
