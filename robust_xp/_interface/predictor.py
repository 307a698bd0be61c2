"""A fit's coefficients as a function of new rows, for use as a part of a larger model."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from robust_xp._backends import LibraryArray, backend_of, register_tree, register_trees
from robust_xp._common import stored
from robust_xp._common.labels import Labels
from robust_xp._common.types import Values
from robust_xp._inference.predictions import plain_mean
from robust_xp._interface.new_rows import encoded_rows, plain_rows, with_offset

Encode = Callable[[Any], Any] | None


@dataclass(frozen=True, eq=False, repr=False)
class LinearPredictor:
    """Call it on new rows, as `Fit.predict`. As a JAX pytree, its only leaf is `coef`.

    It holds none of the data. So unlike the fit, it cannot tell which predictions they leave
    undetermined, and takes an aliased coefficient as 0.

    Examples:
        >>> import robust_xp as rxp
        >>> fit = rxp.fit("salinity ~ lag + discharge", rxp.datasets.load("salinity"))
        >>> fit.predictor()({"lag": [8.0, 12.0], "discharge": [23.0, 25.0]}).round(1)
        array([ 9.1, 10.9])
    """

    coef: LibraryArray
    """(..., p), any added constant first."""
    _intercept: bool
    _encode: Encode

    def __post_init__(self) -> None:
        register_trees()

    def __call__(self, X: Values) -> LibraryArray:
        rows, labels = encoded_rows(plain_rows(X, Labels(encode=self._encode)), self._encode)
        with backend_of(self.coef).memory.working_on(self.coef):
            mean = with_offset(plain_mean(self.coef, rows, self._intercept), labels.offset)
            return backend_of(mean).memory.handed_over(mean)

    def __repr__(self) -> str:
        return f"<Predictor: coef={self.coef!r}>"

    def __reduce__(self) -> tuple[Any, ...]:
        return stored.reduced("predictor", self)


def _from_leaves(static: tuple[bool, Encode], leaves: tuple[LibraryArray]) -> LinearPredictor:
    intercept, encode = static
    return LinearPredictor(coef=leaves[0], _intercept=intercept, _encode=encode)


register_tree(
    LinearPredictor, lambda own: ((own.coef,), (own._intercept, own._encode)), _from_leaves
)
