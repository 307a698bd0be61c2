"""`bk.special`: distribution functions. Those that a library lacks are SciPy's, on the host."""

import numpy as np
import scipy.special

from robust_xp._backends.array import Array
from robust_xp._backends.core import Part


class Special(Part):
    def normal_cdf(self, x: Array) -> Array:
        return self._from_host(scipy.special.ndtr(self.bk.to_host(x)), x)

    def normal_quantile(self, x: Array) -> Array:
        return self._from_host(scipy.special.ndtri(self.bk.to_host(x)), x)

    def upper_gamma(self, shape: Array, x: Array) -> Array:
        """The regularised upper incomplete gamma function."""
        tail = scipy.special.gammaincc(self.bk.to_host(shape), self.bk.to_host(x))
        return self._from_host(tail, x)

    def f_tail(self, statistic: Array, q: Array, df: Array) -> Array:
        """The upper tail of F(q, df) at `statistic` over q."""
        wald, q, df = (self.bk.to_host(part).astype(float) for part in (statistic, q, df))
        return self._from_host(scipy.special.fdtrc(q, df, wald / q), statistic)

    def t_quantile(self, probability: float, df: Array) -> Array:
        """Of Student's t, for a probability above a half."""
        quantile = scipy.special.stdtrit(self.bk.to_host(df).astype(float), probability)
        return self._from_host(quantile, df)

    def _from_host(self, values: np.ndarray, like: Array) -> Array:
        return self.bk.asarray(np.asarray(values), like, like.dtype)
