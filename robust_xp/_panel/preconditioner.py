"""Preconditioners of the equations that are left once the main factor has been eliminated.

Shapes: B fits of a batch, J series, n rows.
"""

from collections.abc import Callable, Sequence

from robust_xp._backends import Array, backend_of
from robust_xp._backends.parts.sparse import Columns
from robust_xp._panel.conjugate_gradients import Preconditioner, Vector
from robust_xp._panel.factors import split_by_term
from robust_xp._panel.varying import Absorbed


def by_own_blocks(solvers: Sequence[Callable[[Array], Array]]) -> Preconditioner:
    """Each term by itself. A step then carries a change only across one link between levels."""
    return lambda residual: tuple(
        solver(part) for solver, part in zip(solvers, residual, strict=True)
    )


def through_links(
    terms: Sequence[Absorbed], weights: Array, wanted: Array, rest: Preconditioner
) -> Preconditioner:
    """All these terms together, the main one first, by a sparse factorisation.

    The (B, 1, n) `weights` are not negative. It is made for the (B, J) series that are `wanted`.
    `rest` is for any terms that follow these.
    """
    bk = backend_of(weights)
    columns = [Columns(codes=term.codes, size=term.size, values=term.variable) for term in terms]
    inverse = bk.sparse.schur_inverse(columns, weights, wanted)
    others = terms[1:]

    def precondition(residual: Vector) -> Vector:
        solved = inverse(bk.xp.concat(residual[: len(others)], axis=-1))
        return (*split_by_term(others, solved), *rest(residual[len(others) :]))

    return precondition
