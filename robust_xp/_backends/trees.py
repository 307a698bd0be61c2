"""Nested tuples of arrays, the form that every loop state and kernel result takes."""

import dataclasses
import operator
from collections.abc import Callable
from typing import Any, TypeVar, cast

from robust_xp._backends.array import Array

Record = TypeVar("Record", bound=tuple[Any, ...])


def tree_map(function: Callable[..., Any], tree: Any, *others: Any) -> Any:
    """Apply `function` leaf by leaf to tuples and named tuples of one structure; None stays."""
    if tree is None:
        return None
    if not isinstance(tree, tuple):
        return function(tree, *others)
    if others:
        parts = [tree_map(function, *branch) for branch in zip(tree, *others, strict=True)]
    else:  # A small fit would feel a further call for each leaf.
        parts = [
            tree_map(function, part) if part is None or isinstance(part, tuple) else function(part)
            for part in tree
        ]
    return tuple.__new__(type(tree), parts)


def leaves(tree: Any) -> list[Array]:
    found: list[Array] = []
    tree_map(found.append, tree)
    return found


def add(left: Any, right: Any) -> Any:
    return tree_map(operator.add, left, right)


def without(record: Record, *fields: str) -> Record:
    """The named tuple with `fields` set to None, for code that must not carry those arrays."""
    return cast(Any, record)._replace(**dict.fromkeys(fields))


def map_members(function: Callable[[Array], Array], value: Any) -> Any:
    """Apply `function` to each array of tuples and dataclasses, whose first axis is the members'.

    An object that also holds other arrays does this itself, in a method `map_members`.
    """
    if hasattr(value, "shape"):
        return function(value)
    if hasattr(value, "map_members"):
        return value.map_members(function)
    if isinstance(value, tuple):
        return tuple.__new__(type(value), [map_members(function, part) for part in value])
    if not dataclasses.is_dataclass(value) or isinstance(value, type):
        return value
    parts = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    mapped = {name: map_members(function, part) for name, part in parts.items()}
    changed = {name: part for name, part in mapped.items() if part is not parts[name]}
    return dataclasses.replace(value, **changed) if changed else value
