"""A progress bar for long calls, fed from wherever the work is done."""

import contextlib
import sys
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any

_QUIET_SECONDS = 2.0
_bar: ContextVar[Any] = ContextVar("progress_bar", default=None)


def _someone_is_watching() -> bool:
    in_notebook = "ipykernel" in sys.modules
    return in_notebook or (sys.stderr is not None and sys.stderr.isatty())


@contextlib.contextmanager
def showing(progress: bool | None, title: str, total: int | None = None) -> Iterator[None]:
    """Show a bar: always, never, or (None) on a terminal or notebook once the call is long.

    With a `total` the bar counts what `advance` reports; without one, passes over the rows.
    """
    bar = None
    if progress or (progress is None and _someone_is_watching()):
        from tqdm import tqdm

        bar = tqdm(
            desc=title,
            total=total,
            bar_format=None if total else "{desc}: {n} passes over the rows [{elapsed}{postfix}]",
            delay=0 if progress else _QUIET_SECONDS,
            leave=bool(progress),
            miniters=0,
        )
    token = _bar.set(bar)
    try:
        yield
    finally:
        _bar.reset(token)
        if bar is not None:
            bar.close()


def tick() -> None:
    """Keep the clock on the bar running."""
    if (bar := _bar.get()) is not None:
        bar.update(0)


def advance(steps: int) -> None:
    if (bar := _bar.get()) is not None and bar.total:
        bar.update(steps)


def count_pass() -> None:
    if (bar := _bar.get()) is not None:
        bar.update(0 if bar.total else 1)


def announce(stage: str) -> None:
    if (bar := _bar.get()) is not None and not bar.total:
        bar.set_postfix_str(stage, refresh=False)
