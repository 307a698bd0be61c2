"""Imports of optional libraries, whose absence says what to install."""

from importlib import import_module
from types import ModuleType


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import `module`, which the package's extra named `extra` brings."""
    try:
        return import_module(module)
    except ImportError as error:
        package = module.partition(".")[0].replace("sklearn", "scikit-learn")
        raise ImportError(
            f'{purpose} needs {package}: pip install "robust-xp[{extra}]"', name=module
        ) from error
