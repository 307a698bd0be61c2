"""The stored encoding of a formula: its terms, and all that it learnt from its table."""

from robust_xp._common.stored import State
from robust_xp._formula.encoding import Encoding
from robust_xp._formula.expressions import Expression, Module
from robust_xp._formula.parsing import Model
from robust_xp._storage.cautions import caution_from, caution_state


def formula_state(encoding: Encoding) -> State:
    model = encoding.model
    return {
        "response": _factor_state(model.response),
        "factors": {text: _factor_state(own) for text, own in model.factors.items()},
        "terms": model.terms,
        "intercept": model.intercept,
        "offsets": tuple(map(_factor_state, model.offsets)),
        "absorb": tuple(tuple(map(_factor_state, term)) for term in model.absorbed),
        "slope_variables": tuple(tuple(map(_factor_state, own)) for own in model.slope_variables),
        "cautions": tuple(map(caution_state, model.cautions)),
        "transforms": encoding.states,
        "levels": encoding.levels,
        "dtype": encoding.dtype,
        "bound_to_table": encoding.not_row_wise,
        "of_group": encoding.of_group,
    }


def formula_from(state: State) -> Encoding:
    model = Model(
        response=_factor_from(state["response"]),
        factors={text: _factor_from(own) for text, own in state["factors"].items()},
        terms=state["terms"],
        intercept=state["intercept"],
        offsets=tuple(map(_factor_from, state["offsets"])),
        absorbed=tuple(tuple(map(_factor_from, term)) for term in state["absorb"]),
        slope_variables=tuple(tuple(map(_factor_from, own)) for own in state["slope_variables"]),
        cautions=tuple(map(caution_from, state["cautions"])),
    )
    return Encoding(
        model=model,
        states=state["transforms"],
        levels=state["levels"],
        dtype=state["dtype"],
        not_row_wise=state["bound_to_table"],
        of_group=state["of_group"],
    )


def _factor_state(factor: Expression) -> State:
    """What it borrows from the caller is stored as it is, but a module by its name."""
    modules = {name: own.name for name, own in factor.borrowed.items() if isinstance(own, Module)}
    return {
        "text": factor.text,
        "code": factor.code,
        "columns": factor.columns,
        "modules": modules,
        "borrowed": {name: own for name, own in factor.borrowed.items() if name not in modules},
        "handles_missing": factor.handles_missing,
        "handles_text": factor.expects_text,
        "shifts": factor.shifts,
        "shifts_by_method": factor.shifts_by_method,
        "cautions": tuple(map(caution_state, factor.cautions)),
    }


def _factor_from(state: State) -> Expression:
    modules = {name: Module(module) for name, module in state["modules"].items()}
    return Expression(
        text=state["text"],
        code=state["code"],
        columns=state["columns"],
        borrowed=state["borrowed"] | modules,
        handles_missing=state["handles_missing"],
        expects_text=state["handles_text"],
        shifts=state["shifts"],
        shifts_by_method=state["shifts_by_method"],
        cautions=tuple(map(caution_from, state["cautions"])),
    )
