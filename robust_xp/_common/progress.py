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
def showing(
    progress: bool | None, title: str, total: int | None = None, *, unit: str | None = None
) -> Iterator[None]:
    """Show a bar: always, never, or (None) on a terminal or notebook once the call is long.

    With a `total` or a `unit` the bar counts what `advance` reports, and else passes over the rows.
    """
    bar = None
    if progress or (progress is None and _someone_is_watching()):
        from tqdm import tqdm

        passes = "{desc}: {n} passes over the rows [{elapsed}{postfix}]"
        bar = tqdm(
            desc=title,
            total=total,
            bar_format=None if total or unit else passes,
            unit=f" {unit}" if unit else "it",
            unit_scale=bool(unit),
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


def _counts_passes(bar: Any) -> bool:
    return bar.bar_format is not None


def tick() -> None:
    """Keep the clock on the bar running."""
    if (bar := _bar.get()) is not None:
        bar.update(0)


def advance(steps: int) -> None:
    if (bar := _bar.get()) is not None and not _counts_passes(bar):
        bar.update(steps)


def count_pass() -> None:
    if (bar := _bar.get()) is not None:
        bar.update(int(_counts_passes(bar)))


def announce(stage: str) -> None:
    if (bar := _bar.get()) is not None and _counts_passes(bar):
        bar.set_postfix_str(stage, refresh=False)
