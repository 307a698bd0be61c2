"""A fit with absorbed effects as a plain one, by the theorem of Frisch, Waugh and Lovell.

Take the effects out of X, under the weights of the matrix that a covariance inverts. A fit of the
slopes alone to those rows then has that covariance.

Shapes: B fits of a batch, n rows, F factors. *Ways* are the one or two ways of clustering.
"""

from dataclasses import dataclass, replace

from robust_xp._backends import Array, backend_of, namespace_of
from robust_xp._covariance.covariance import Inverted
from robust_xp._covariance.density import gram_weight_of
from robust_xp._descent.state import Solution
from robust_xp._estimators.m import MEstimator
from robust_xp._fitting.plan import Plan
from robust_xp._maths.linalg import invert_lower, product
from robust_xp._maths.scales import standardise
from robust_xp._panel.factors import ratio
from robust_xp._panel.preparation import PreparedPanel, as_given
from robust_xp._panel.solver import without_effects
from robust_xp._panel.structure import is_nested
from robust_xp._panel.varying import weight_of_levels
from robust_xp._preparation.problem import Problem
from robust_xp._rows.opening import open_rows
from robust_xp._rows.source import Rows

_LEAST_CURVATURE = 0.1
"""A level whose Σψ′ is below this share of its Σw is near a saddle. Centring by ψ′ alone would
give its rows any leverage, so its weights are moved towards w."""


def plain_plan(plan: Plan) -> Plan:
    """That of the plain fit, whose scale is taken as known."""
    layout = replace(plan.layout, has_missing_rows=True, has_distant_rows=False)
    return replace(plan, estimator=MEstimator(loss=plan.estimator.loss), layout=layout)


@dataclass(frozen=True, eq=False, kw_only=True)
class AbsorbedFit:
    plan: Plan
    prepared: PreparedPanel
    slopes: Solution
    residuals: Array  # (B, 1, n), in the panel's order of the rows
    clusters: Array | None  # In the order of the rows as given

    def _curvature_weights(self, weight: Array, slope: Array) -> Array:
        """ψ′, made safe to centre by."""
        bk, panel = backend_of(slope), self.prepared.panel
        damping = bk.eps(slope) ** 0.5
        for term in [] if self.plan.estimator.loss.convex else panel.absorbed:
            curvature, most = weight_of_levels(term, slope), weight_of_levels(term, weight)
            needed = ratio(_LEAST_CURVATURE * most - curvature, most - curvature)
            damping = bk.xp.maximum(bk.xp.take(needed, term.codes, axis=-1), damping)
        return slope + damping * (weight - slope)

    def partialled(self, series: Array, inverted: Inverted | None) -> Array:
        """(B, J, n) series without the effects."""
        panel, loss = self.prepared.panel, self.plan.estimator.loss
        plain = panel.times_weights(panel.counts)
        if inverted is Inverted.GRAM:
            return without_effects(panel.absorbed, series, plain, plain)
        _, weight, slope = loss.terms(standardise(self.residuals, self.slopes.scale))
        weights = robust = plain * gram_weight_of(loss, weight)
        if inverted is Inverted.CURVATURE and not loss.needs_density:
            weights = self._curvature_weights(robust, plain * slope)
        return without_effects(panel.absorbed, series, weights, robust)

    def _sorted_clusters(self, clusters: Array) -> Array:
        return namespace_of(clusters).take(clusters, self.prepared.order, axis=1)

    def plain_problem(self, inverted: Inverted | None, *, counts_effects: bool) -> Problem:
        """The rows on which the slopes alone leave the fit's residuals.

        If it `counts_effects`, they are among its p coefficients. A sandwich has its own rule.
        """
        panel, basis, xp = (
            self.prepared.panel,
            self.prepared.panel.basis,
            namespace_of(self.residuals),
        )
        z = self.partialled(panel.z, inverted)
        y = product(self.slopes.coef, z) + panel.over_sqrt_weights(self.residuals)
        unwhiten = xp.matrix_transpose(invert_lower(basis.whiten, basis.aliased))
        precisions = None
        if panel.sqrt_weights is not None:
            precisions = panel.sqrt_weights[:, 0, :] ** 2 * basis.weight_unit[:, None]
        rows = Rows(
            X=xp.matmul(xp.matrix_transpose(z), unwhiten * basis.spread[:, None, :]),
            y=y[:, 0, :] * basis.y_unit[:, None],
            weights=precisions,
            counts=panel.counts[:, 0, :],
            extra=None if self.clusters is None else self._sorted_clusters(self.clusters),
        )
        effects = xp.sum(self.prepared.structure.free, axis=-1) if counts_effects else None
        source, layout = open_rows(rows, self.plan.placement), plain_plan(self.plan).layout
        return Problem(source, layout, basis, self.prepared.survey.total_count, effects)

    def unit_codes(self) -> tuple[Array, ...]:
        """For each way, the (n,) clusters of the panel's rows. Without any, each row is its own."""
        if self.clusters is None:
            order = self.prepared.order
            return (backend_of(order).arange(order.shape[0], order),)
        codes = self._sorted_clusters(self.clusters)
        return (codes[0, :],) if codes.ndim == 2 else (codes[0, :, 0], codes[0, :, 1])

    def nested_factors(self) -> Array | None:
        """(B, ways, F): whether each level of the factor lies within one cluster of that way."""
        if self.clusters is None:
            return None
        panel, xp = self.prepared.panel, namespace_of(self.clusters)
        used, factors = panel.counts[:, 0, :] > 0, as_given(self.plan, panel.factors)
        ways = zip(self.unit_codes(), self.plan.covariance.groupings, strict=False)
        nested = [[is_nested(factor, *way, used) for factor in factors] for way in ways]
        return xp.stack([xp.stack(own, axis=-1) for own in nested], axis=1)

    def sandwich_factor(self, nested: Array | None) -> Array:
        """(B,): how many times too small fitting the effects leaves the variance of the scores.

        An effect that lies within a cluster takes nothing from the sum of that cluster's scores.
        """
        structure, xp = self.prepared.structure, namespace_of(self.residuals)
        effects, within_clusters = xp.sum(structure.free, axis=-1), 0.0
        if nested is not None:
            in_some_way = xp.any(nested, axis=1)
            largest = xp.max(
                xp.where(in_some_way, structure.levels + structure.slopes, 0.0), axis=-1
            )
            free = xp.sum(xp.where(in_some_way, structure.free, 0.0), axis=-1)
            within_clusters = xp.maximum(free, largest)
        n = xp.sum(self.prepared.panel.copies, axis=-1)[:, 0]
        return 1 + ratio(effects - within_clusters, n - effects)
