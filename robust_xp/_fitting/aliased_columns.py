"""Which linear relations the aliased columns obey, and what the dropped rows could have determined.

Shapes: B fits of a batch, p coefficients.
"""

import functools
from typing import NamedTuple

from robust_xp._backends import Array, fused, namespace_of
from robust_xp._maths.linalg import diagonal_matrix, ridged
from robust_xp._preparation import aliasing
from robust_xp._preparation.basis import Basis
from robust_xp._preparation.design import Design, scaled_design
from robust_xp._preparation.layout import Layout, as_floats, row_states
from robust_xp._preparation.problem import Problem
from robust_xp._rows.source import Block


class Aliasing(NamedTuple):
    relations: Array  # (B, p, p): for each aliased column, a combination that is zero on all rows
    undetermined: Array  # (B, p): coefficients that only the dropped rows could have determined


@fused
def _normal_equations(block: Block, basis: Basis, layout: Layout) -> tuple[Array, Array]:
    """For the regression of every scaled column on the whitened ones."""
    scaled = scaled_design(block, basis, layout).inside_fences()
    z = basis.whiten @ scaled.z
    counted = scaled.counted(z)
    return Design(columns=z, y=scaled.y).project(counted), scaled.project(counted)


def _dropped_rows_against(block: Block, basis: Basis, relations: Array, layout: Layout) -> Array:
    """(B, p): how many rows with missing values break each relation."""
    rows = as_floats(block.rows, layout)
    xp = namespace_of(rows.y)
    wanted, finite = row_states(rows)
    # A missing regressor breaks nothing, since no comparison with NaN holds.
    known = xp.where(xp.isfinite(rows.X), rows.X, xp.nan)
    broken = aliasing.breaks(known, basis, relations, layout.intercept)
    return xp.sum(xp.astype(broken & (wanted & ~finite)[..., None], rows.y.dtype), axis=1)


def find_aliasing(problem: Problem, n_missing: Array) -> Aliasing:
    bk, basis, layout = problem.backend, problem.basis, problem.layout
    xp = bk.xp
    nothing = Aliasing(
        relations=xp.zeros_like(basis.whiten), undetermined=xp.zeros_like(basis.aliased)
    )

    def found() -> Aliasing:
        kernel = functools.partial(_normal_equations, basis=basis, layout=layout)
        gram, cross = problem.source.reduce(kernel)
        gram = ridged(gram, diagonal_matrix(basis.aliased, gram))
        relations = aliasing.relations_from(basis, bk.linalg.solve(gram, cross))

        def undetermined() -> Array:
            kernel = functools.partial(
                _dropped_rows_against, basis=basis, relations=relations, layout=layout
            )
            due_to_dropping = problem.source.reduce(kernel) > 0
            return xp.any(aliasing.involved(basis, relations) & due_to_dropping[..., None], axis=1)

        flags = bk.when(n_missing > 0, undetermined, nothing.undetermined)
        return Aliasing(relations=relations, undetermined=flags)

    return bk.when(basis.aliased, found, nothing, rare=True)
