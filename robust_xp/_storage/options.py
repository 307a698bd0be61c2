"""The stored "options" of a fit, and its `Plan`.

The method, the covariance and each loss are stored by name, with only the options that they have.
"""

from dataclasses import asdict

from robust_xp._backends.placement import Placement
from robust_xp._common.stored import State
from robust_xp._estimators.settings import Estimator, Plan
from robust_xp._maths.losses import LOSSES, Loss
from robust_xp._maths.trimming import trimming_loss
from robust_xp._preparation.layout import Layout
from robust_xp._search.fast_s import Search
from robust_xp._search.shaking import SHAKEN_UP_TO
from robust_xp._storage.optional import optional


def _loss_state(loss: Loss) -> State:
    return {"name": loss.name, "tuning": asdict(loss)}


def _loss_from(state: State) -> Loss:
    return LOSSES[state["name"]](**state["tuning"])


def _method_options(estimator: Estimator) -> State:
    options: State = {"loss": _loss_state(estimator.loss)}
    if (search := estimator.search) is None:
        return options | {
            "first_loss": optional(_loss_state, estimator.first_loss),
            "scale": estimator.scale,
            "hmat": estimator.hmat,
        }
    if estimator.method == "lts":
        options |= {"keep": search.keep, "reweighted": estimator.reweighted}
    elif estimator.method != "s":
        options |= {"s_loss": _loss_state(search.loss)}
    return options | {
        "trials": search.trials,
        "subsample": search.subsample,
        "refine": search.refine,
        "compare": search.compare,
    }


def _estimator_from(method: str, options: State) -> Estimator:
    loss = _loss_from(options["loss"])
    if method == "m":
        return Estimator(
            method=method,
            loss=loss,
            first_loss=optional(_loss_from, options["first_loss"]),
            scale=options["scale"],
            hmat=options["hmat"],
        )
    if method == "lts":
        search_loss: Loss = trimming_loss(options["keep"])
    else:
        search_loss = loss if method == "s" else _loss_from(options["s_loss"])
    search = Search(
        loss=search_loss,
        trials=options["trials"],
        subsample=options["subsample"],
        refine=options["refine"],
        compare=options["compare"],
        keep=options.get("keep"),
    )
    reweighted = options.get("reweighted", False)
    return Estimator(method=method, loss=loss, search=search, reweighted=reweighted)


def _cov_options(plan: Plan) -> State:
    if plan.cov == "hac":
        return {"lags": plan.lags, "lags_by_rule": plan.lags_by_rule}
    # A bound on the codes of the clusters; for two ways, of each way and then of their crossing.
    return {"cluster_bounds": plan.groupings} if plan.groupings else {}


def options_state(plan: Plan) -> State:
    return {
        "method": plan.estimator.method,
        "method_options": _method_options(plan.estimator),
        "cov": plan.cov,
        "cov_options": _cov_options(plan),
        "small_sample": "effective" if plan.effective_df else plan.small_sample,
        "intercept": plan.layout.intercept,
        "case_weights": plan.layout.case_weights,
        "absorb_bounds": plan.absorbed,
        "missing": "drop" if plan.drop else "raise",
        "tol": plan.tol,
        "max_iter": plan.max_iter,
        "engine": plan.engine,
        "differentiable": plan.differentiable,
        "float32": plan.layout.single,
        "placement": {
            "streams": plan.placement.streams,
            "mesh": plan.placement.mesh,
            "row_axes": plan.placement.row_axes,
            "member_axes": plan.placement.member_axes,
        },
    }


def plan_from(options: State, has_weights: bool) -> Plan:
    """`has_weights` is whether the data have weights of any kind, which may be zero."""
    drop = options["missing"] == "drop"
    cov_options = options["cov_options"]
    bounds = cov_options.get("cluster_bounds", ())
    placement = options["placement"]
    return Plan(
        estimator=_estimator_from(options["method"], options["method_options"]),
        layout=Layout(
            intercept=options["intercept"],
            single=options["float32"],
            has_missing_rows=drop or has_weights,
            case_weights=options["case_weights"],
            searched_whole_up_to=SHAKEN_UP_TO if options["method"] == "lts" else 0,
        ),
        placement=Placement(
            streams=placement["streams"],
            mesh=placement["mesh"],
            row_axes=placement["row_axes"],
            member_axes=placement["member_axes"],
        ),
        drop=drop,
        tol=options["tol"],
        max_iter=options["max_iter"],
        cov=options["cov"],
        lags=cov_options.get("lags"),
        lags_by_rule=cov_options.get("lags_by_rule", False),
        clusters=bounds[0] if bounds else None,
        crossed=bounds[1:],
        small_sample=bool(options["small_sample"]),
        effective_df=options["small_sample"] == "effective",
        absorbed=options["absorb_bounds"],
        engine=options["engine"],
        differentiable=options["differentiable"],
    )
