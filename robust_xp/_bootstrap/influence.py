"""The moments of the *influence values*: how far each unit that a scheme draws moves the estimates.

A unit is a row, a cluster, or a block of rows. The acceleration of a BCa interval is a sixth of the
skewness of those values. A function of the coefficients needs their mixed moments too.

Shapes: B fits of a batch, p coefficients, k functions of them, m rows of a block.
"""

import functools
from typing import NamedTuple

from robust_xp._backends import Array, namespace_of
from robust_xp._bootstrap.linearisation import Linearisation
from robust_xp._bootstrap.replicates import Resampler, row_positions
from robust_xp._bootstrap.schemes import histogram
from robust_xp._bootstrap.spread import Spread, user_directions
from robust_xp._maths import random
from robust_xp._maths.linalg import apply
from robust_xp._preparation.design import Design
from robust_xp._preparation.problem import Problem

MOST_MIXED_MOMENTS = 2**24
"""Of B·p³, for which they are kept: 128 MB."""


class Moments(NamedTuple):
    spread: Spread  # The standard errors of the linearised estimates
    skewness: Array  # (..., p)
    cubes: Array | None  # (..., p, p, p): the sums that go with the spread's `working` squares

    def mapped(self, jacobian: Array) -> "Moments | None":
        """Those of functions with these (..., k, p) derivatives; None if they cannot be known."""
        if self.cubes is None:
            return None
        xp, spread, p = namespace_of(jacobian), self.spread.mapped(jacobian), self.cubes.shape[-1]
        directions = spread.unit_directions()
        flat = xp.reshape(self.cubes, (*self.cubes.shape[:-2], p * p))
        along_each = xp.reshape(directions @ flat, (*directions.shape, p))
        skewness = xp.vecdot(apply(along_each, directions), directions)
        return Moments(spread=spread, skewness=skewness, cubes=self.cubes)


class _Powers(NamedTuple):
    """Sums over the units: for each of the user's coefficients, and mixed for the working ones."""

    squares: Array  # (B, p)
    cubes: Array  # (B, p)
    mixed_squares: Array | None  # (B, p, p)
    mixed_cubes: Array | None  # (B, p, p, p)


def _powers(working: Array, repeats: Array, *, directions: Array, mixed: bool) -> _Powers:
    """Of (B, p, U) values, each of which is there as often as its (B, 1, U) repeats."""
    xp, values, units = (
        namespace_of(working),
        directions @ working,
        Design(columns=working, y=repeats),
    )
    return _Powers(
        squares=xp.vecdot(values * repeats, values),
        cubes=xp.vecdot(values * repeats * values, values),
        mixed_squares=units.gram(repeats)[:, 0, ...] if mixed else None,
        mixed_cubes=units.gram(working * repeats) if mixed else None,
    )


def _signature_sums(design: Design, psi: Array, resampler: Resampler) -> tuple[Array, Array]:
    xp = design.backend.xp
    bits = random.bits(xp.astype(resampler.places(design), xp.int32), row_positions(design))
    weighted = psi * (random.uniform(bits, psi) - 0.5)
    return design.total(weighted)[:, 0], design.total(weighted * weighted)[:, 0]


def influence_moments(
    problem: Problem, linear: Linearisation, resampler: Resampler, *, mixed: bool
) -> tuple[Moments, Array]:
    """With a (B,) *signature* of about size one, which other rows, order or clusters change."""
    xp, basis, scheme, length = problem.backend.xp, problem.basis, resampler.scheme, resampler.block
    directions, n = user_directions(basis), problem.total_count
    shortest = scheme.shortest_block or scheme.block
    n_units = scheme.clusters or (-(-problem.source.n // shortest) if shortest else 0)
    powers_of = functools.partial(_powers, directions=directions, mixed=mixed)

    def of_rows(design: Design, values: Array) -> _Powers:
        counts = design.counted(design.ones())
        # A case weight enlarges its row's influence, whereas a count repeats it.
        if scheme.counted:
            return powers_of(values, counts)
        return powers_of(values * counts, design.ones())

    def by_unit(design: Design, values: Array) -> Array:
        bk, values = design.backend, design.counted(values)
        if length is None:
            assert design.codes is not None
            return bk.segments.sum(values, design.codes, n_units)
        unit = row_positions(design) // length
        return histogram(bk.xp.broadcast_to(unit, values.shape), values, n_units)

    def of_block(design: Design) -> tuple[Array | _Powers, tuple[Array, Array]]:
        xp, terms = design.backend.xp, linear.point.terms(design)
        chi = (terms.chi - linear.mean_chi[..., None])[:, 0, :]
        change, _ = linear.response(xp.matrix_transpose(terms.psi * design.z), chi)
        values = xp.matrix_transpose(change) * n[:, None, None]
        sums = by_unit(design, values) if n_units else of_rows(design, values)
        return sums, _signature_sums(design, terms.psi, resampler)

    sums, (total, squares) = problem.rows.reduce(of_block, min_rows=n_units)
    powers = powers_of(sums, xp.ones_like(sums[:, :1, :])) if n_units else sums
    unit = linear.point.scale * (basis.y_unit / n)[:, None] / xp.abs(basis.spread)
    size = xp.sqrt(powers.squares)
    spread = Spread(
        size=size * unit, directions=directions if mixed else None, working=powers.mixed_squares
    )
    skewness = xp.where(size > 0, powers.cubes / powers.squares / size, 0.0)
    moments = Moments(spread=spread, skewness=skewness, cubes=powers.mixed_cubes)
    return moments, xp.where(squares > 0, total / xp.sqrt(squares), 0.0)


def without_skewness(moments: Moments, flags: Array) -> Moments:
    """For the (B, p) coefficients that are flagged, and for any function of such a fit's."""
    xp, cubes = namespace_of(flags), moments.cubes
    if cubes is not None:
        cubes = xp.where(xp.any(flags, axis=-1)[:, None, None, None], 0.0, cubes)
    return moments._replace(skewness=xp.where(flags, 0.0, moments.skewness), cubes=cubes)
