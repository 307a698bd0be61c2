"""Python 3.11's parser keeps one count of depth for all threads, which two at once can spoil."""

import ast
import contextlib
import sys
import threading

PARSING: contextlib.AbstractContextManager[object] = (
    threading.RLock() if sys.version_info < (3, 12) else contextlib.nullcontext()
)
"""Held by whatever parses Python code, formulaic included."""


def parse_expression(code: str) -> ast.Expression:
    with PARSING:
        return ast.parse(code, mode="eval")
