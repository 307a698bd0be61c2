"""From format 3 to format 4.

Format 3 mirrored the records of its day. Each is `{"kind": ..., "fields": {...}}`, and so is a
dict, whose kind is "mapping". A field that was added later is absent from earlier pickles.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from robust_xp._common.stored import State

Restore = Callable[[int, State], object]


class _Record(dict[str, Any]):
    """The fields of an old record. One that is absent is None."""

    kind: str

    def __missing__(self, name: str) -> None:
        return None


def to_format_4(state: State, restore: Restore) -> State:
    old = _unwrapped(state, restore)
    kind = "predictor" if old.kind == "linear predictor" else old.kind
    return {"kind": kind, **_STORED_BY_USERS[old.kind](old)}


def _unwrapped(value: Any, restore: Restore, borrowed: bool = False) -> Any:
    """With a `_Record` for each record, and a dict for each mapping.

    Among what a formula `borrowed` from its caller, format 4 has the objects themselves.
    """
    if type(value) in (tuple, list):
        return type(value)(_unwrapped(own, restore, borrowed) for own in value)
    if type(value) is not dict:
        return value
    if borrowed and value["kind"] in _STORED_BY_USERS:
        return restore(3, value)
    is_expression = value["kind"] == "expression"
    fields = {
        name: _unwrapped(own, restore, borrowed or (is_expression and name == "borrowed"))
        for name, own in value["fields"].items()
    }
    if value["kind"] == "mapping":
        return fields
    record = _Record(fields)
    record.kind = value["kind"]
    return record


def _taken(old: _Record, same: str = "", /, **renamed: str) -> State:
    """The fields named in `same` as they are, and the `renamed` ones as new="old"."""
    return {name: old[name] for name in same.split()} | {
        new: old[name] for new, name in renamed.items()
    }


def _taken_if_any(old: _Record | None, same: str = "", /, **renamed: str) -> State | None:
    return None if old is None else _taken(old, same, **renamed)


# Options


def _loss(loss: _Record) -> State:
    return {"name": loss.kind, "tuning": dict(loss)}


def _method_options(estimator: _Record) -> State:
    options: State = {"loss": _loss(estimator["loss"])}
    if (search := estimator["search"]) is None:
        first = estimator["first_loss"]
        return options | {"first_loss": first and _loss(first)} | _taken(estimator, "scale hmat")
    if estimator["method"] == "lts":
        options |= {"keep": search["keep"], "reweighted": estimator["reweighted"]}
    elif estimator["method"] != "s":
        options |= {"s_loss": _loss(search["loss"])}
    return options | _taken(search, "trials subsample refine compare")


def _cov_options(plan: _Record) -> State:
    if plan["cov"] == "hac":
        return {"lags": plan["lags"], "lags_by_rule": plan.get("lags_by_rule", False)}
    if plan["clusters"] is None:
        return {}
    return {"cluster_bounds": (plan["clusters"], *plan.get("crossed", ()))}


def _options(plan: _Record) -> State:
    return {
        "method": plan["estimator"]["method"],
        "method_options": _method_options(plan["estimator"]),
        "cov_options": _cov_options(plan),
        "small_sample": "effective" if plan["effective_df"] else plan.get("small_sample", False),
        "case_weights": plan["layout"].get("case_weights", False),
        "absorb_bounds": plan.get("absorbed", ()),
        "missing": "drop" if plan["drop"] else "raise",
        "placement": _taken(plan["storage"], "streams mesh row_axes member_axes"),
        **_taken(plan, "cov tol max_iter engine differentiable"),
        **_taken(plan["layout"], "intercept", float32="single"),
    }


# Labels


def _caution(caution: _Record) -> State:
    return _taken(caution, "text subject", topic="kind")


def _cautions(owner: _Record) -> tuple[State, ...]:
    return tuple(map(_caution, owner.get("cautions", ())))


def _factor(expression: _Record) -> State:
    borrowed = expression["borrowed"]
    modules = {name: own["name"] for name, own in borrowed.items() if isinstance(own, _Record)}
    return {
        "modules": modules,
        "borrowed": {name: own for name, own in borrowed.items() if name not in modules},
        "shifts": expression.get("shifts", False),
        "shifts_by_method": expression.get("shifts_by_method", False),
        "cautions": _cautions(expression),
        **_taken(expression, "text code columns"),
        **_taken(expression, handles_missing="expects_gaps", handles_text="expects_text"),
    }


def _encoding(encode: _Record | None) -> State | None:
    if encode is None:
        return None
    if encode.kind == "columns by name":
        return {"columns": encode["names"], "has_constant": encode.get("has_constant", False)}
    model = encode["model"]
    formula = {
        "response": _factor(model["response"]),
        "factors": {text: _factor(own) for text, own in model["factors"].items()},
        "offsets": tuple(map(_factor, model.get("offsets", ()))),
        "absorb": tuple(tuple(map(_factor, term)) for term in model.get("absorbed", ())),
        "cautions": _cautions(model),
        "bound_to_table": encode.get("bound_to_table", ()),
        "of_group": encode.get("of_group", False),
        **_taken(model, "terms intercept"),
        **_taken(encode, "levels dtype", transforms="states"),
    }
    return {"formula": formula}


def _labels(labels: _Record) -> State:
    return {
        "shuffled": labels.get("shuffled", False),
        "has_constant": labels.get("has_constant", False),
        "categories": tuple(
            _taken(own, "name levels codes columns") | {"base": own.get("base", 0)}
            for own in labels.get("factors", ())
        ),
        "absorbed": tuple(
            _taken(own, "name levels") | {"may_be_computed": own.get("may_be_computed", False)}
            for own in labels.get("absorbed", ())
        ),
        "cautions": _cautions(labels),
        "encoding": _encoding(labels["encode"]),
        **_taken(labels, "columns response rows members offset variables", dask_index="lazy_rows"),
    }


# Estimates and findings


def _solution(solution: _Record | None) -> State | None:
    return _taken_if_any(solution, "coef scale n_iter", exact_fit="exact", not_converged="stopped")


def _sums(totals: _Record | None) -> State | None:
    if totals is None:
        return None
    moments = _taken_if_any(
        totals["moments"],
        constant_constant="cc",
        constant_fitted="cf",
        constant_residual="cu",
        fitted_fitted="ff",
        fitted_residual="fu",
        residual_residual="uu",
    )
    return {"moments": moments} | _taken(
        totals,
        "rho psi_squared",
        psi_prime="slope",
        psi_prime_squared="slope_squared",
        robust_weights="weight",
        outliers_above="above",
        outliers_below="below",
    )


def _stage(stage: _Record) -> State:
    return {
        "solution": _solution(stage["solution"]),
        "sums": _sums(stage["totals"]),
        **_taken(stage, "coef scale status n_iter cov stderr fitted jackknifed"),
        **_taken(stage, "centred_coef", centred_cov="shape"),
    }


def _findings(outcome: _Record) -> State:
    return {
        "mm_solution": _solution(outcome["interim"]),
        "aliasing": _taken_if_any(outcome["aliasing"], "relations undetermined"),
        "broken_levels": _taken_if_any(
            outcome["broken_levels"], "columns row", n_rows="size", n_rejected="rejected"
        ),
        "hidden_variance": _taken_if_any(outcome["blind_spots"], "share margin"),
        "flat_directions": _taken_if_any(outcome["flat"], "share margin"),
        "two_way_clusters": _taken_if_any(outcome["two_ways"], "indefinite", n_clusters="clusters"),
        **_taken(
            outcome,
            "replaced_start effective_clusters",
            constant_columns="constant",
            local_optima="optima",
            leverage_damping="damping",
            distant_values="coded",
            type1_error_ratio="distortion",
            unequal_variance_ratio="variance_factor",
            n_clusters="clusters",
        ),
    }


def _data_summary(survey: _Record) -> State:
    return _taken(
        survey,
        "n_obs n_rows",
        total_count="mass",
        n_dropped="n_missing",
        minima="low",
        maxima="high",
        largest_weight="top_weight",
        first_missing_row="first_missing",
        first_bad_weight_row="first_bad_weight",
    )


def _coordinates(basis: _Record) -> State:
    return _taken(
        basis,
        "y_centre y_unit y_size weight_unit aliased fence",
        x_centre="centre",
        x_unit="spread",
        x_size="size",
        starts_with_constant="anchored",
        whitening="whiten",
        leverage_whitening="hat",
        rounding="stored_rounding",
    )


def _effects(absorbed: _Record | None) -> State | None:
    if absorbed is None:
        return None
    predictor = absorbed["predictor"]
    prediction = {
        "model": _taken(predictor["model"], "slopes effects"),
        "undetermined_direction": _taken(predictor["void"], "slopes effects"),
        **_taken(predictor, "y_centre", x_centre="centre", rounding="stored_noise"),
    }
    return {"prediction": prediction} | _taken(
        absorbed,
        "singletons",
        n_levels="levels",
        n_redundant="redundant",
        rejected_levels="rejected",
        undetermined_slopes="undetermined",
    )


# Whole objects


def _result(result: _Record) -> State:
    record, outcome = result["record"], result["outcome"]
    return {
        "options": _options(record["plan"]),
        "data": {
            "absorb": result.get("codes", ()),
            "seed": result["key"],
            "checksum": record["fingerprint"],
            **_taken(result["data"], "X y weights", freq_weights="counts", groups="extra"),
            **_taken(result["given"], "start scale rounding"),
        },
        "labels": _labels(record["labels"]),
        "estimates": tuple(map(_stage, outcome["stages"])),
        "findings": _findings(outcome),
        "data_summary": _data_summary(outcome["survey"]),
        "coordinates": _coordinates(outcome["basis"]),
        "effects": _effects(outcome["absorbed"]),
    }


def _failure(reason: _Record | str) -> State:
    if isinstance(reason, str):  # As format 2 had it
        return {"text": f"no fit: {reason}.", "topic": "no fit", "subject": (reason,)}
    return _caution(reason)


def _batch(pack: _Record) -> State:
    return {
        "fit": _result(pack["fit"]),
        "own_labels": tuple(own and _labels(own) for own in pack["labels"]),
        **_taken(pack, "members rows"),
    }


def _groups(groups: _Record) -> State:
    return {
        "labels": _labels(groups["labels"]),
        "batches": tuple(map(_batch, groups["packs"])),
        "failures": {member: _failure(reason) for member, reason in groups["failures"]},
        "n_dropped": np.full(len(groups["index"]), groups.get("dropped", 0)),
        "computed_keys": groups.get("computed_keys", ()),
        **_taken(groups, "weighted", members="index", member_of_row="codes"),
    }


def _predictor(predictor: _Record) -> State:
    return _taken(predictor, "coef intercept") | {"encoding": _encoding(predictor["encode"])}


def _bootstrap(draws: _Record) -> State:
    return {
        "resampled_unit": draws.get("unit", ""),
        **_taken(draws["replicates"], "coef scale converged"),
        **_taken(draws, "estimate aliased acceleration names scheme"),
    }


def _summary(summary: _Record) -> State:
    report = _taken(summary["report"], "title settings table statistics remarks")
    return report | {"frame": summary["frame"]}


_STORED_BY_USERS: dict[str, Callable[[_Record], State]] = {
    "fit": lambda fit: _result(fit["result"]),
    "statistics": lambda stats: _result(stats["fit"]),
    "grouped fit": lambda fit: _groups(fit["groups"]),
    "group statistics": lambda stats: _groups(stats["groups"]),
    "linear predictor": _predictor,
    "test result": lambda test: _taken(test, "statistic df pvalue"),
    "bootstrap": _bootstrap,
    "summary": _summary,
    "caution": _caution,
}
