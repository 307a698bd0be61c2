"""For the reference: a default that the source gives by a constant's name is shown by its value."""

import inspect
import pkgutil

import griffe


class DefaultValues(griffe.Extension):
    def on_function_instance(self, *, func: griffe.Function, **_: object) -> None:
        named = [own for own in func.parameters if isinstance(own.default, griffe.ExprName)]
        if named and not func.name.startswith("_") and "._interface." in func.path:
            parameters = inspect.signature(pkgutil.resolve_name(func.path)).parameters
            for own in named:
                own.default = repr(parameters[own.name].default)
