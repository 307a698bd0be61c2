"""Nested tuples of arrays, the form that every loop state and kernel result takes."""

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
    else:
        parts = [tree_map(function, branch) for branch in tree]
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
