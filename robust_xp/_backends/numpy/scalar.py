"""A fit's single numbers on NumPy: arrays without axes that `round` accepts."""

from typing import Any

import numpy as np


class ScalarArray(np.ndarray):
    """Not a NumPy scalar, since programs rely on an ndarray. What is made from it is plain."""

    def __round__(self, ndigits: int | None = None) -> Any:
        return round(self.item(), ndigits)

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return np.asarray(array)[()] if return_scalar else np.asarray(array)

    def __getitem__(self, key: Any) -> Any:
        return np.asarray(self)[key]

    def __reduce_ex__(self, protocol: Any) -> Any:
        return np.asarray(self).__reduce_ex__(protocol)

    def __repr__(self) -> str:
        return repr(np.asarray(self))
