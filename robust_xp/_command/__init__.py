"""The command `robust-xp`. Results go to standard output; notes and errors to standard error."""

import io
import os
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import Any

from robust_xp._command.arguments import UsageError, parse
from robust_xp._command.wording import as_flags


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status: 0, 1 after an error, 2 for wrong usage."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a name that the console cannot show
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", UserWarning)
            warnings.showwarning = _show_warning
            status = _run(argv)
        sys.stdout.flush()
        return status
    except BrokenPipeError:
        # The pipe was closed, as by `head`. Python would raise again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except KeyboardInterrupt:
        _print_to_stderr("error", "interrupted")
        return 130
    except MemoryError as error:
        _print_to_stderr("error", f"out of memory. {error}")
        return 1
    except (ValueError, TypeError, ImportError, RuntimeError, OSError) as error:
        _print_to_stderr("error", as_flags(str(error)))
        return 2 if isinstance(error, UsageError) else 1


def _run(argv: Sequence[str] | None) -> int:
    arguments = parse(sys.argv[1:] if argv is None else argv)
    # Each command loads its own libraries, so that --help answers at once.
    if arguments.command == "fit":
        return import_module("robust_xp._command.fit_file").run(arguments)
    if arguments.command == "demo":
        return import_module("robust_xp._command.demo").run()
    return import_module("robust_xp._command.check").run()


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    _print_to_stderr(
        "note" if type(message).__name__ == "FileNote" else "warning", as_flags(str(message))
    )


def _print_to_stderr(kind: str, text: str) -> None:
    line = "".join(c if c.isprintable() else repr(c)[1:-1] for c in " ".join(text.splitlines()))
    print(f"robust-xp: {kind}: {line}", file=sys.stderr)
