"""The stored "labels" of a fit.

A formula's `table` is left out, and so are `absorb` and `rounding`, which are only passed along.
"""

from collections.abc import Callable
from typing import Any

from robust_xp._common.labels import AbsorbedFactor, CodedFactor, Dimensions, Labels
from robust_xp._common.stored import State
from robust_xp._storage.cautions import caution_from, caution_state
from robust_xp._storage.optional import optional
from robust_xp._storage.rows_on_disk import array_from, array_state


def labels_state(labels: Labels) -> State:
    return {
        "columns": labels.columns,
        "response": labels.response,
        "rows": labels.rows,
        "dask_index": labels.lazy_rows,
        "shuffled": labels.shuffled,
        "members": labels.members,
        "has_constant": labels.has_constant,
        "offset": array_state(labels.offset),
        "variables": labels.variables,
        "categories": tuple(map(_category_state, labels.factors)),
        "absorbed": tuple(map(_absorbed_state, labels.absorbed)),
        "cautions": tuple(map(caution_state, labels.cautions)),
        "encoding": optional(encoding_state, labels.encode),
        "dimensions": optional(_dimensions_state, labels.dimensions),
        "sample": labels.sample,
    }


def labels_from(state: State) -> Labels:
    return Labels(
        columns=state["columns"],
        response=state["response"],
        rows=state["rows"],
        lazy_rows=state["dask_index"],
        shuffled=state["shuffled"],
        members=state["members"],
        has_constant=state["has_constant"],
        offset=array_from(state["offset"]),
        variables=state["variables"],
        factors=tuple(map(_category_from, state["categories"])),
        absorbed=tuple(map(_absorbed_from, state["absorbed"])),
        cautions=tuple(map(caution_from, state["cautions"])),
        encode=optional(encoding_from, state["encoding"]),
        dimensions=optional(_dimensions_from, state["dimensions"]),
        sample=state["sample"],
    )


def _dimensions_state(dimensions: Dimensions) -> State:
    return {
        "rows": dimensions.rows,
        "batch": dimensions.batch,
        "order": dimensions.order,
        "coordinates_by_name": dimensions.coordinates,
        "stacked": dimensions.stacked,
    }


def _dimensions_from(state: State) -> Dimensions:
    return Dimensions(
        rows=state["rows"],
        batch=state["batch"],
        order=state["order"],
        coordinates=state["coordinates_by_name"],
        stacked=state["stacked"],
    )


def _category_state(factor: CodedFactor) -> State:
    return {
        "name": factor.name,
        "levels": factor.levels,
        "codes": factor.codes,
        "columns": factor.columns,
        "base": factor.base,
    }


def _category_from(state: State) -> CodedFactor:
    return CodedFactor(
        name=state["name"],
        levels=state["levels"],
        codes=state["codes"],
        columns=state["columns"],
        base=state["base"],
    )


def _absorbed_state(factor: AbsorbedFactor) -> State:
    return {
        "name": factor.name,
        "levels": factor.levels,
        "may_be_computed": factor.may_be_computed,
        "slope_variables": factor.variables,
    }


def _absorbed_from(state: State) -> AbsorbedFactor:
    return AbsorbedFactor(
        name=state["name"],
        levels=state["levels"],
        may_be_computed=state["may_be_computed"],
        variables=state["slope_variables"],
    )


def encoding_state(encode: Callable[[Any], Any]) -> State:
    """How a new table becomes X: by the names of its columns, or by a formula."""
    from robust_xp._tables.by_name import ColumnsByName  # It loads pandas.

    if isinstance(encode, ColumnsByName):
        return {"columns": encode.names, "has_constant": encode.has_constant}
    from robust_xp._formula.encoding import Encoding  # These load formulaic.
    from robust_xp._storage.formula import formula_state

    assert isinstance(encode, Encoding)
    return {"formula": formula_state(encode)}


def encoding_from(state: State) -> Callable[[Any], Any]:
    if "formula" in state:
        from robust_xp._storage.formula import formula_from  # It loads formulaic.

        return formula_from(state["formula"])
    from robust_xp._tables.by_name import ColumnsByName  # It loads pandas.

    return ColumnsByName(names=state["columns"], has_constant=state["has_constant"])
