"""Student's t and F inside a JAX trace, which has only the incomplete beta function."""

import jax.numpy as jnp
from jax import lax
from jax.scipy.special import betainc, gammaincc

from robust_xp._backends.trees import Array

_HALVINGS = 64
_LOG_RANGE = 80.0
"""Squared quantiles are sought between e to the minus and to the plus this; float32 holds both."""


def f_tail(statistic: Array, q: Array, df: Array) -> Array:
    # The beta function loses digits as df grows, and Bartlett's χ² gains them.
    many = df * jnp.finfo(statistic.dtype).eps ** (1 / 3) > 5 * q
    few = jnp.where(many, 1.0, df)
    exact = betainc(few / 2, q / 2, few / (few + statistic))
    bartlett = gammaincc(q / 2, (df + q / 2 - 1) * jnp.log1p(statistic / df) / 2)
    return jnp.where(many, bartlett, exact)


def t_quantile(probability: float, df: Array) -> Array:
    df = lax.stop_gradient(df)

    def halve(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        middle, step = state
        short = f_tail(jnp.exp(middle), jnp.ones_like(df), df) > 2 * (1 - probability)
        return middle + jnp.where(short, step, -step), step / 2

    start = jnp.zeros_like(df), jnp.asarray(_LOG_RANGE / 2, df.dtype)
    return jnp.where(df > 0, jnp.exp(lax.fori_loop(0, _HALVINGS, halve, start)[0] / 2), jnp.nan)
