"""The stored "options" of a fit, and its `Plan`.

The method, the covariance and each loss are stored by name, with only the options that they have.
The fields of an estimator or covariance are its options. Those that hold a number, a string, a
`Loss`, a `ScaleMethod` or a `Search` need no line here.
"""

from dataclasses import Field, asdict, fields
from typing import Any, get_args

from robust_xp._backends.placement import Placement
from robust_xp._common.stored import State
from robust_xp._covariance.catalogue import COVARIANCES
from robust_xp._covariance.covariance import Covariance
from robust_xp._descent.scale_methods import SCALE_METHODS, ScaleMethod
from robust_xp._descent.state import Limits
from robust_xp._estimators.estimator import Estimator
from robust_xp._fitting.plan import Plan
from robust_xp._interface.catalogue import METHODS
from robust_xp._maths.losses import LOSSES, Loss
from robust_xp._preparation.layout import Layout
from robust_xp._search.criterion import Criterion
from robust_xp._search.s_criterion import SCriterion
from robust_xp._search.settings import Search
from robust_xp._search.trimmed_criterion import TrimmedCriterion
from robust_xp._storage.optional import optional


def _loss_state(loss: Loss) -> State:
    return {"name": loss.name, "tuning": asdict(loss)}


def _loss_from(state: State) -> Loss:
    return LOSSES[state["name"]](**state["tuning"])


def _search_state(search: Search, loss: Loss) -> State:
    criterion: State = {}
    if isinstance(search.criterion, TrimmedCriterion):
        criterion = {"keep": search.criterion.keep}
    elif not isinstance(search.criterion, SCriterion):
        raise TypeError(f"no stored form is defined for {type(search.criterion).__name__}")
    elif search.criterion.loss != loss:
        criterion = {"s_loss": _loss_state(search.criterion.loss)}
    return criterion | {
        "trials": search.trials,
        "rounds": search.rounds,
        "subsample": search.subsample,
        "refine": search.refine,
        "compare": search.compare,
    }


def _search_from(options: State) -> Search:
    criterion: Criterion
    if "keep" in options:
        criterion = TrimmedCriterion(keep=options["keep"])
    else:
        criterion = SCriterion(rho=_loss_from(options["s_loss" if "s_loss" in options else "loss"]))
    return Search(
        criterion=criterion,
        trials=options["trials"],
        rounds=options["rounds"],
        subsample=options["subsample"],
        refine=options["refine"],
        compare=options["compare"],
    )


def _holds(field: Field, kind: type) -> bool:
    """Whether it is declared as `kind`, or as `kind | None`."""
    return kind in (field.type, *get_args(field.type))


def _option_fields(kind: type[Estimator]) -> list[Field]:
    return [field for field in fields(kind) if field.init]


def _method_options(estimator: Estimator) -> State:
    options: State = {}
    for field in _option_fields(type(estimator)):
        name, value = field.name, getattr(estimator, field.name)
        if _holds(field, Search):
            options |= _search_state(value, estimator.loss)
        elif _holds(field, ScaleMethod):
            options[name] = "fixed" if value is None else value.name
        else:
            options[name] = optional(_loss_state, value) if _holds(field, Loss) else value
    return options


def _estimator_from(method: str, options: State) -> Estimator:
    def option(field: Field) -> Any:
        if _holds(field, Search):
            return _search_from(options)
        if _holds(field, ScaleMethod):
            return SCALE_METHODS.get(options[field.name])
        value = options[field.name]
        return optional(_loss_from, value) if _holds(field, Loss) else value

    kind = METHODS[method].estimator
    return kind(**{field.name: option(field) for field in _option_fields(kind)})


def _cov_options(covariance: Covariance) -> State:
    common = {field.name for field in fields(Covariance)}
    own = {name: value for name, value in asdict(covariance).items() if name not in common}
    # A bound on the codes of the clusters; for two ways, of each way and then of their crossing.
    return own | ({"cluster_bounds": covariance.groupings} if covariance.groupings else {})


def _covariance_from(options: State) -> Covariance:
    own = dict(options["cov_options"])
    return COVARIANCES[options["cov"]](
        small_sample=bool(options["small_sample"]),
        effective_df=options["small_sample"] == "effective",
        groupings=own.pop("cluster_bounds", ()),
        **own,
    )


def options_state(plan: Plan) -> State:
    return {
        "method": plan.estimator.method,
        "method_options": _method_options(plan.estimator),
        "cov": plan.covariance.name,
        "cov_options": _cov_options(plan.covariance),
        "small_sample": "effective"
        if plan.covariance.effective_df
        else plan.covariance.small_sample,
        "intercept": plan.layout.intercept,
        "case_weights": plan.layout.case_weights,
        "absorb_bounds": plan.absorbed,
        "varying_slopes": plan.varying,
        "missing": "drop" if plan.drop else "raise",
        "tol": plan.limits.tol,
        "max_iter": plan.limits.max_iter,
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
    estimator = _estimator_from(options["method"], options["method_options"])
    placement = options["placement"]
    return Plan(
        estimator=estimator,
        covariance=_covariance_from(options),
        limits=Limits(tol=options["tol"], max_iter=options["max_iter"]),
        layout=Layout(
            intercept=options["intercept"],
            single=options["float32"],
            has_missing_rows=drop or has_weights,
            case_weights=options["case_weights"],
            searched_whole_up_to=estimator.all_rows_up_to,
        ),
        placement=Placement(
            streams=placement["streams"],
            mesh=placement["mesh"],
            row_axes=placement["row_axes"],
            member_axes=placement["member_axes"],
        ),
        drop=drop,
        absorbed=options["absorb_bounds"],
        varying=options["varying_slopes"],
        engine=options["engine"],
        differentiable=options["differentiable"],
    )
