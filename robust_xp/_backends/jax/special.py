"""Distribution functions that JAX can trace. F and t come from the incomplete beta function."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import betainc, gammaincc, ndtr, ndtri

from robust_xp._backends.array import LibraryArray
from robust_xp._backends.base import Backend
from robust_xp._backends.parts.special import Special

_HALVINGS = 64
_LOG_RANGE = 80.0
"""Squared quantiles are sought between e to the minus and to the plus this; float32 holds both."""


def f_tail(statistic: LibraryArray, q: LibraryArray, df: LibraryArray) -> LibraryArray:
    # The beta function loses digits as df grows, and Bartlett's χ² gains them.
    many = df * jnp.finfo(statistic.dtype).eps ** (1 / 3) > 5 * q
    few = jnp.where(many, 1.0, df)
    exact = betainc(few / 2, q / 2, few / (few + statistic))
    bartlett = gammaincc(q / 2, (df + q / 2 - 1) * jnp.log1p(statistic / df) / 2)
    return jnp.where(many, bartlett, exact)


def t_quantile(probability: float, df: LibraryArray) -> LibraryArray:
    df = lax.stop_gradient(df)

    def halve(
        _: LibraryArray, state: tuple[LibraryArray, LibraryArray]
    ) -> tuple[LibraryArray, LibraryArray]:
        middle, step = state
        short = f_tail(jnp.exp(middle), jnp.ones_like(df), df) > 2 * (1 - probability)
        return middle + jnp.where(short, step, -step), step / 2

    start = jnp.zeros_like(df), jnp.asarray(_LOG_RANGE / 2, df.dtype)
    return jnp.where(df > 0, jnp.exp(lax.fori_loop(0, _HALVINGS, halve, start)[0] / 2), jnp.nan)


class JaxSpecial(Special):
    bk: Backend

    def normal_cdf(self, x: LibraryArray) -> LibraryArray:
        return ndtr(x)

    def normal_quantile(self, x: LibraryArray) -> LibraryArray:
        return ndtri(x)

    def upper_gamma(self, shape: LibraryArray, x: LibraryArray) -> LibraryArray:
        return gammaincc(shape, x)

    def f_tail(self, statistic: LibraryArray, q: LibraryArray, df: LibraryArray) -> LibraryArray:
        if not self.bk.is_traced(statistic, q, df):
            return super().f_tail(statistic, q, df)
        return f_tail(statistic, q, df)

    def t_quantile(self, probability: float, df: LibraryArray) -> LibraryArray:
        if not self.bk.is_traced(df):
            return super().t_quantile(probability, df)
        return t_quantile(probability, df)

    def _from_host(self, values: LibraryArray, like: LibraryArray) -> LibraryArray:
        return jnp.astype(self.bk.memory.placed(np.asarray(values), like), like.dtype)
