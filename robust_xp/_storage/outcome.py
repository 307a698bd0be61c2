"""The stored "estimates" and "findings" of a fit, and its `Outcome`.

A finding is None where it was not looked for, as by an earlier release.
"""

from robust_xp._common.stored import State
from robust_xp._covariance.covariance import ErrorChecks
from robust_xp._covariance.influence import LostVariance
from robust_xp._covariance.totals import Moments, Totals
from robust_xp._descent.state import Solution
from robust_xp._fitting.aliased_columns import Aliasing
from robust_xp._fitting.broken_levels import BrokenLevels
from robust_xp._fitting.outcome import Outcome, Stage
from robust_xp._storage.effects import effects_from, effects_state
from robust_xp._storage.optional import optional
from robust_xp._storage.preparation import (
    coordinates_from,
    coordinates_state,
    data_summary_from,
    data_summary_state,
)


def outcome_state(outcome: Outcome) -> State:
    return {
        "estimates": tuple(map(_stage_state, outcome.stages)),
        "findings": {
            "constant_columns": outcome.constant,
            "local_optima": outcome.optima,
            "rival_optimum": outcome.rival,
            "mm_solution": optional(_solution_state, outcome.mm_solution),
            "replaced_start": outcome.replaced_start,
            "leverage_damping": outcome.leverage_factor,
            "aliasing": optional(_aliasing_state, outcome.aliasing),
            "distant_values": outcome.set_aside,
            "broken_levels": optional(_broken_levels_state, outcome.broken_levels),
            "type1_error_ratio": outcome.errors.type1_error_ratio,
            "unequal_variance_ratio": outcome.errors.variance_factor,
            "hidden_variance": optional(_lost_variance_state, outcome.errors.hidden_variance),
            "flat_directions": optional(_lost_variance_state, outcome.errors.flat),
            "n_clusters": outcome.errors.clusters,
            "effective_clusters": outcome.errors.effective_clusters,
            "two_way_clusters": _two_ways_state(outcome.errors),
        },
        "data_summary": data_summary_state(outcome.survey),
        "coordinates": coordinates_state(outcome.basis),
        "effects": optional(effects_state, outcome.absorbed),
    }


def outcome_from(state: State) -> Outcome:
    findings = state["findings"]
    return Outcome(
        stages=tuple(map(_stage_from, state["estimates"])),
        constant=findings["constant_columns"],
        optima=findings["local_optima"],
        rival=findings["rival_optimum"],
        mm_solution=optional(_solution_from, findings["mm_solution"]),
        replaced_start=findings["replaced_start"],
        leverage_factor=findings["leverage_damping"],
        aliasing=optional(_aliasing_from, findings["aliasing"]),
        set_aside=findings["distant_values"],
        broken_levels=optional(_broken_levels_from, findings["broken_levels"]),
        errors=_errors_from(findings),
        survey=data_summary_from(state["data_summary"]),
        basis=coordinates_from(state["coordinates"]),
        absorbed=optional(effects_from, state["effects"]),
    )


# Estimates


def _stage_state(stage: Stage) -> State:
    """ "centred_cov" is that of "centred_coef", for a scale of one."""
    return {
        "coef": stage.coef,
        "scale": stage.scale,
        "status": stage.status,
        "n_iter": stage.n_iter,
        "cov": stage.cov,
        "stderr": stage.stderr,
        "fitted": stage.fitted,
        "jackknifed": stage.jackknifed,
        "centred_coef": stage.centred_coef,
        "centred_cov": stage.unit_cov,
        "solution": _solution_state(stage.solution),
        "sums": optional(_sums_state, stage.totals),
    }


def _stage_from(state: State) -> Stage:
    return Stage(
        coef=state["coef"],
        scale=state["scale"],
        status=state["status"],
        n_iter=state["n_iter"],
        cov=state["cov"],
        stderr=state["stderr"],
        fitted=state["fitted"],
        jackknifed=state["jackknifed"],
        centred_coef=state["centred_coef"],
        unit_cov=state["centred_cov"],
        solution=_solution_from(state["solution"]),
        totals=optional(_sums_from, state["sums"]),
    )


def _solution_state(solution: Solution) -> State:
    """In the "coordinates" of the fit, from which a bootstrap starts."""
    return {
        "coef": solution.coef,
        "scale": solution.scale,
        "exact_fit": solution.exact,
        "not_converged": solution.not_converged,
        "n_iter": solution.n_iter,
    }


def _solution_from(state: State) -> Solution:
    return Solution(
        coef=state["coef"],
        scale=state["scale"],
        exact=state["exact_fit"],
        not_converged=state["not_converged"],
        n_iter=state["n_iter"],
    )


def _sums_state(totals: Totals) -> State:
    """Over the rows, for the fit's statistics."""
    return {
        "rho": totals.rho,
        "psi_squared": totals.psi_squared,
        "psi_prime": totals.slope,
        "psi_prime_squared": totals.slope_squared,
        "robust_weights": totals.weight,
        "outliers_above": totals.above,
        "outliers_below": totals.below,
        "moments": optional(_moments_state, totals.moments),
    }


def _sums_from(state: State) -> Totals:
    return Totals(
        rho=state["rho"],
        psi_squared=state["psi_squared"],
        slope=state["psi_prime"],
        slope_squared=state["psi_prime_squared"],
        weight=state["robust_weights"],
        above=state["outliers_above"],
        below=state["outliers_below"],
        moments=optional(_moments_from, state["moments"]),
    )


def _moments_state(moments: Moments) -> State:
    """Sums of products, under the robust weights."""
    return {
        "constant_constant": moments.cc,
        "constant_fitted": moments.cf,
        "constant_residual": moments.cu,
        "fitted_fitted": moments.ff,
        "fitted_residual": moments.fu,
        "residual_residual": moments.uu,
    }


def _moments_from(state: State) -> Moments:
    return Moments(
        cc=state["constant_constant"],
        cf=state["constant_fitted"],
        cu=state["constant_residual"],
        ff=state["fitted_fitted"],
        fu=state["fitted_residual"],
        uu=state["residual_residual"],
    )


# Findings


def _aliasing_state(aliasing: Aliasing) -> State:
    return {"relations": aliasing.relations, "undetermined": aliasing.undetermined}


def _aliasing_from(state: State) -> Aliasing:
    return Aliasing(relations=state["relations"], undetermined=state["undetermined"])


def _broken_levels_state(levels: BrokenLevels) -> State:
    return {
        "columns": levels.columns,
        "row": levels.row,
        "n_rows": levels.size,
        "n_rejected": levels.rejected,
    }


def _broken_levels_from(state: State) -> BrokenLevels:
    return BrokenLevels(
        columns=state["columns"],
        row=state["row"],
        size=state["n_rows"],
        rejected=state["n_rejected"],
    )


def _lost_variance_state(lost: LostVariance) -> State:
    return {"share": lost.share, "margin": lost.margin}


def _lost_variance_from(state: State) -> LostVariance:
    return LostVariance(share=state["share"], margin=state["margin"])


def _two_ways_state(errors: ErrorChecks) -> State | None:
    if errors.clusters_by_way is None:
        return None
    return {"n_clusters": errors.clusters_by_way, "indefinite": errors.indefinite}


def _errors_from(findings: State) -> ErrorChecks:
    two_ways = findings["two_way_clusters"] or {}
    return ErrorChecks(
        type1_error_ratio=findings["type1_error_ratio"],
        variance_factor=findings["unequal_variance_ratio"],
        hidden_variance=optional(_lost_variance_from, findings["hidden_variance"]),
        flat=optional(_lost_variance_from, findings["flat_directions"]),
        clusters=findings["n_clusters"],
        clusters_by_way=two_ways.get("n_clusters"),
        indefinite=two_ways.get("indefinite"),
        effective_clusters=findings["effective_clusters"],
    )
