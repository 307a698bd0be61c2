"""The acceleration of BCa intervals: a sixth of the skewness of the influence values.

A *unit* is what the scheme draws: a row, a cluster, or a block of rows.
Shapes: B fits of a batch, p coefficients, m rows of a block.
"""

from robust_xp._backends import Array
from robust_xp._bootstrap.linearisation import Linearisation
from robust_xp._bootstrap.replicates import Resampler
from robust_xp._bootstrap.schemes import histogram
from robust_xp._preparation.basis import uncentring
from robust_xp._preparation.design import Design
from robust_xp._preparation.problem import Problem


def acceleration(problem: Problem, linear: Linearisation, resampler: Resampler) -> Array:
    """(B, p)."""
    xp, basis, scheme, length = problem.backend.xp, problem.basis, resampler.scheme, resampler.block
    if scheme.name == "wild":
        return xp.zeros_like(basis.raw_size)  # Random signs are symmetric.
    to_user, n = basis.whiten @ xp.matrix_transpose(uncentring(basis)), problem.total_count
    shortest = scheme.shortest_block or scheme.block
    n_units = scheme.clusters or (-(-problem.source.n // shortest) if shortest else 0)

    def influence(design: Design) -> Array:
        """(B, p, m)."""
        xp, terms = design.backend.xp, linear.point.terms(design)
        chi = (terms.chi - linear.mean_chi[..., None])[:, 0, :]
        change, _ = linear.response(xp.matrix_transpose(terms.psi * design.z), chi)
        return xp.matrix_transpose(change @ to_user) * n[:, None, None]

    def powers_of_rows(design: Design) -> tuple[Array, Array]:
        values = influence(design)
        # A case weight enlarges its row's influence, whereas a count repeats it.
        of_one = values if scheme.counted else design.counted(values)
        return design.total(values * of_one), design.total(values * of_one * of_one)

    def sums_of_units(design: Design) -> Array:
        bk, values = design.backend, design.counted(influence(design))
        if length is None:
            assert design.codes is not None
            return bk.segments.sum(values, design.codes, n_units)
        unit = (bk.arange(values.shape[-1], values) + design.start) // length
        return histogram(bk.xp.broadcast_to(unit, values.shape), values, n_units)

    if n_units:
        sums = problem.rows.reduce(sums_of_units, min_rows=n_units)
        squares, cubes = xp.vecdot(sums, sums), xp.vecdot(sums * sums, sums)
    else:
        squares, cubes = problem.rows.reduce(powers_of_rows)
    skewness = xp.where(squares > 0, cubes / squares / xp.sqrt(squares), 0.0)
    return xp.where(basis.spread < 0, -skewness, skewness) / 6  # A constant's unit may be negative.
