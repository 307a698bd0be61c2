"""The first-order behaviour of a fit: the fast and robust bootstrap, and BCa's acceleration.

With weights frozen, a replicate is one weighted least-squares step from the fit. A linear
correction then makes up for the freezing (Salibian-Barrera and Zamar 2002).
"""

import functools
from typing import NamedTuple

from robust_xp._backends import Array, backend_of, namespace_of
from robust_xp._bootstrap.replicates import Draw, Replicates, Resampler, inverse_if_regular
from robust_xp._bootstrap.residuals import of_block
from robust_xp._bootstrap.schemes import histogram
from robust_xp._covariance.density import Window, density_window, error_terms
from robust_xp._covariance.flat_directions import MOST_FLAT_SHARE, find_flatness
from robust_xp._descent.descent import Solution
from robust_xp._descent.m_scales import middle_values
from robust_xp._estimators.settings import Estimator
from robust_xp._maths.linalg import apply, inverse, ridged, swap_leading
from robust_xp._maths.scales import HUBER_SCALE_LOSS, standardise
from robust_xp._maths.tuning import NORMAL_MAD
from robust_xp._preparation.basis import uncentring
from robust_xp._preparation.design import Design
from robust_xp._preparation.problem import Problem


class _Point(NamedTuple):
    """Where the fit stands."""

    coef: Array  # (B, 1, p)
    scale_coef: Array  # The coefficients whose residuals define the scale
    scale: Array  # (B, 1)
    centre: Array  # (B, 1, 1): the u that a MAD is taken about
    tilt: Array  # (B, 1, 1): how a MAD answers a shift of the median that it is taken about
    window: Array  # (B, 1, 1): half the width over which a MAD's density is measured
    density: Window | None  # For the median loss


class _Rows(NamedTuple):
    u: Array
    psi: Array
    weight: Array  # The one that is frozen
    slope: Array
    chi: Array  # The scale solves mean χ = constant.
    chi_slope: Array
    chi_u: Array  # The argument of χ


class Linearisation(NamedTuple):
    point: _Point
    bread: Array  # (B, p, p): W⁻¹
    gram: Array  # (B, p, p): Σw·zz′
    mean_chi: Array  # (B, 1)
    drift: Array  # (B, p): the fall of the coefficients as the scale rises
    feedback: Array  # (B, p): the fall of Σχ as the coefficients rise
    stiffness: Array  # (B, 1): the fall of Σχ as the scale rises, and the coefficients follow
    flat: Array  # (B, p): the coefficients along which the loss does not curve


def _row_terms(design: Design, estimator: Estimator, point: _Point) -> _Rows:
    bk = backend_of(point.coef)
    xp = bk.xp
    u = standardise(design.residuals(point.coef), point.scale)
    _, weight, slope, gram_weight = error_terms(estimator.loss, u, design.damping, point.density)
    if estimator.scale in ("madzero", "madmed", "fixed"):
        v = u - point.centre
        beyond = xp.abs(v) - NORMAL_MAD
        near = xp.astype(xp.abs(beyond) < point.window, u.dtype) / (2 * point.window)
        on = bk.eps(u) ** 0.5  # The middle row is on a step of χ, but for rounding.
        chi = xp.astype(beyond > on, u.dtype) - point.tilt * xp.astype(v > on, u.dtype)
        chi = chi * float(estimator.scale != "fixed")
        return _Rows(u, weight * u, gram_weight, slope, chi, xp.copysign(near, v), v)
    if estimator.search is not None and not estimator.has_s_scale:  # Its scale is taken as known.
        return _Rows(u, weight * u, gram_weight, slope, xp.zeros_like(u), xp.zeros_like(u), u)
    v = (
        u
        if estimator.search is None
        else standardise(design.residuals(point.scale_coef), point.scale)
    )
    loss = estimator.s_loss or HUBER_SCALE_LOSS
    chi, chi_weight, _ = loss.terms(v)
    return _Rows(u, weight * u, gram_weight, slope, chi, chi_weight * v, v)


def _about_the_median(estimator: Estimator, problem: Problem, point: _Point) -> _Point:
    xp = problem.backend.xp
    middle = middle_values(problem.rows, point.coef, problem.total_count[:, None], signed=True)
    point = point._replace(centre=(xp.mean(middle, axis=-1) / point.scale)[..., None])

    def densities(design: Design) -> tuple[Array, Array]:
        xp, rows = namespace_of(point.coef), _row_terms(design, estimator, point)
        central = xp.astype(xp.abs(rows.chi_u) < point.window, rows.u.dtype)
        return design.total(2 * point.window * rows.chi_slope), design.total(central)

    imbalance, central = problem.rows.reduce(densities)
    return point._replace(tilt=(imbalance / xp.maximum(central, 1.0))[..., None])


def linearise(
    estimator: Estimator, problem: Problem, stages: tuple[Solution, ...], resampler: Resampler
) -> Linearisation:
    bk = problem.backend
    xp = bk.xp
    n = problem.total_count[:, None]
    coef = stages[-1].coef
    scale = stages[-1].scale
    zero, window = xp.zeros_like(scale)[..., None], xp.clip(n**-0.2, 0.01, 0.6)[..., None]
    density = density_window(problem, estimator.loss, coef, scale)
    point = _Point(coef, stages[0].coef, scale, zero, zero, window, density)
    if estimator.scale == "madmed":
        point = _about_the_median(estimator, problem, point)

    def sums(design: Design) -> tuple[Array, ...]:
        rows = _row_terms(design, estimator, point)
        slope, slope_u, chi_slope = rows.slope, rows.slope * rows.u, design.counted(rows.chi_slope)
        if (donors := resampler.donors) is not None:  # A row is what its donors are.
            place = resampler.places(design)
            slope, slope_u = of_block(donors.slope, place), of_block(donors.slope_u, place)
        return (
            design.gram(design.counted(slope)),
            design.gram(design.counted(rows.weight)),
            design.project(design.counted(slope_u)),
            design.project(chi_slope),
            design.total(rows.chi),
            design.total(rows.chi_slope * rows.chi_u),
            design.total(slope),
            design.total(rows.weight),
        )

    curvature, gram, effect, feedback, chi, stiffness, slope, weight = problem.rows.reduce(sums)
    curvature, gram, measured = curvature[:, 0, ...], gram[:, 0, ...], ~stages[-1].exact[:, 0]
    flatness = find_flatness(problem.basis, curvature, gram, (slope / weight)[:, 0], measured)
    floor = bk.eps(n) ** 2 * n[..., None] * bk.eye(coef.shape[-1], n)
    bread = inverse(ridged(curvature + flatness.filling, floor), problem.basis.aliased)
    drift = apply(bread, effect[:, 0, :])
    # An S scale is stationary in its coefficients, and a MAD about the median nearly so.
    feedback = feedback[:, 0, :] * float(estimator.scale in ("madzero", "huber"))
    stiffness = stiffness - xp.vecdot(feedback, drift)[:, None]
    stiffness = xp.where(stiffness > 0, stiffness, xp.inf)
    return Linearisation(
        point=point,
        bread=bread,
        gram=gram,
        mean_chi=chi / n,
        drift=drift,
        feedback=feedback,
        stiffness=stiffness,
        flat=flatness.lost.share > MOST_FLAT_SHARE,
    )


def _response(line: Linearisation, score: Array, chi: Array) -> tuple[Array, Array]:
    """The changes of coefficients and scale, in scales, from (B, T, p) of Σψz and (B, T) of Σχ."""
    xp = namespace_of(score)
    move = score @ line.bread
    stretch = (chi - xp.vecdot(move, line.feedback[:, None, :])) / line.stiffness
    return move - stretch[..., None] * line.drift[:, None, :], stretch


def frozen_weights(design: Design, estimator: Estimator, line: Linearisation) -> Array:
    return _row_terms(design, estimator, line.point).weight


def _with_residuals(design: Design, estimator: Estimator, point: _Point, draw: Draw) -> tuple:
    """Σψz and Σχ, where the drawn residuals stand for those of both stages."""
    point = point._replace(scale_coef=point.coef)
    rows = _row_terms(draw.applied(design, point.coef), estimator, point)
    return design.project(design.counted(rows.psi)), design.total(rows.chi)


def _frozen_sums(
    design: Design,
    estimator: Estimator,
    line: Linearisation,
    resampler: Resampler,
    replicates: Array,
) -> tuple[Array, ...]:
    bk = backend_of(replicates)
    xp = bk.xp
    rows = _row_terms(design, estimator, line.point)
    psi, chi = rows.psi, rows.chi - line.mean_chi[..., None]
    # With the frozen weights inside the rows, a replicate's sums are products with its counts.
    scores = Design(xp.concat([psi * design.z, chi], axis=1), design.y)
    weighted = Design(xp.sqrt(rows.weight) * design.z, design.y)
    weighted = weighted if resampler.scheme.keeps_rows else weighted.with_pair_products()

    if resampler.donors is not None:
        own = Draw(residuals=of_block(resampler.donors.own, resampler.places(design)))
        expected_chi = _with_residuals(design, estimator, line.point, own)[1]

    def chunk(numbers: Array) -> tuple[Array, ...]:
        counts, signs, residuals = draw = resampler.draw(design, numbers)
        if signs is not None:
            score = scores.project(design.counted(signs))[..., :-1]
            sums: tuple = (score, xp.zeros_like(score[..., 0]), None)
        elif residuals is not None:
            score, drawn_chi = _with_residuals(design, estimator, line.point, draw)
            sums = (score, drawn_chi - expected_chi, None)
        else:
            totals = scores.project(counts)
            sums = (totals[..., :-1], totals[..., -1], weighted.gram(counts))
        return swap_leading(sums)

    members, _, m = design.y.shape
    drawn = 1 if resampler.scheme.complete else members
    size = max(bk.chunk_elements(replicates) // (drawn * max(m, resampler.width)), 4)
    return swap_leading(bk.map_chunks(chunk, replicates, size))


def fast_replicates(
    estimator: Estimator,
    problem: Problem,
    line: Linearisation,
    resampler: Resampler,
    replicates: Array,
) -> Replicates:
    """One pass over the rows, for any number of replicates."""
    xp, point = problem.backend.xp, line.point
    kernel = functools.partial(
        _frozen_sums, estimator=estimator, line=line, resampler=resampler, replicates=replicates
    )
    score, chi, gram = problem.rows.reduce(kernel)
    sound = xp.isfinite(chi)
    if gram is not None:
        inverted, sound = inverse_if_regular(gram, problem)
        score = apply(inverted, score) @ line.gram
    move, stretch = _response(line, score, chi)
    scale = point.scale * problem.backend.xp.maximum(1 + stretch, 0.0)
    return Replicates(point.coef + point.scale[..., None] * move, scale, sound)


def acceleration(
    estimator: Estimator, problem: Problem, line: Linearisation, resampler: Resampler
) -> Array:
    """(B, p): a sixth of the skewness of each coefficient's influence values, with no refit."""
    xp = problem.backend.xp
    basis = problem.basis
    scheme = resampler.scheme
    block = resampler.block
    if scheme.name == "wild":
        return xp.zeros_like(basis.size)  # Random signs are symmetric.
    to_user = basis.whiten @ xp.matrix_transpose(uncentring(basis))
    mass = problem.total_count[:, None, None]
    shortest = scheme.shortest_block or scheme.block
    groups = scheme.clusters or (-(-problem.source.n // shortest) if shortest else 0)

    def influence(design: Design) -> tuple[Array, ...]:
        here = backend_of(design.y)
        rows = _row_terms(design, estimator, line.point)
        score = here.xp.matrix_transpose(rows.psi * design.z)
        move, _ = _response(line, score, (rows.chi - line.mean_chi[..., None])[:, 0, :])
        values = here.xp.matrix_transpose(move @ to_user) * mass
        if not groups:
            # A case weight enlarges its row's influence, where a count repeats it.
            larger = values if scheme.counted else design.counted(values)
            return design.total(values * larger), design.total(values * larger * larger)
        values = design.counted(values)
        if block is None:
            return (here.segments.sum(values, design.codes, groups),)
        codes = (here.arange(values.shape[-1], values) + design.start) // block
        return (histogram(here.xp.broadcast_to(codes, values.shape), values, groups),)

    sums = problem.rows.reduce(influence, min_rows=groups)
    if groups:
        sums = xp.vecdot(sums[0], sums[0]), xp.vecdot(sums[0] * sums[0], sums[0])
    square, cube = sums
    skew = xp.where(square > 0, cube / square / xp.sqrt(square), 0.0)
    return xp.where(basis.spread < 0, -skew, skew) / 6
