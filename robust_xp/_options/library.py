"""The options that only some array libraries have: `engine` and `differentiable`."""

from typing import Any, NamedTuple

from robust_xp._backends import NUMPY, Backend
from robust_xp._backends.placement import Placement
from robust_xp._common import options
from robust_xp._estimators.estimator import Estimator
from robust_xp._panel.run import NO_PANEL_DERIVATIVE
from robust_xp._rows.engines import ENGINES


class LibraryOptions(NamedTuple):
    engine: Any
    differentiable: Any


def checked_values(given: LibraryOptions, estimator: Estimator, absorbs: bool) -> LibraryOptions:
    engine, wanted = given
    wanted = None if wanted is None else options.flag("differentiable", wanted)
    refusal = NO_PANEL_DERIVATIVE if absorbs else estimator.no_derivative
    if wanted and refusal is not None:
        raise ValueError(refusal)
    return LibraryOptions(
        engine=None if engine is None else options.choice("engine", engine, ENGINES),
        differentiable=wanted,
    )


def refuse_what_the_library_lacks(
    chosen: LibraryOptions, bk: Backend, placement: Placement
) -> None:
    if chosen.differentiable and not bk.autodiff.available:
        raise ValueError(
            f"differentiable=True needs PyTorch tensors or JAX arrays, and these are {bk.name}'s"
        )
    engine = chosen.engine
    if engine is not None and not bk.programs.compiles and not (engine == "numpy" and bk is NUMPY):
        raise ValueError(
            f'engine="{engine}" is for JAX arrays, and these are {bk.name}\'s; convert them, or '
            "leave engine out"
        )
    if engine == "numpy" and placement.mesh is not None:
        raise ValueError(
            'engine="numpy" needs the data on one device, and these are sharded; gather them, or '
            "leave engine out"
        )
