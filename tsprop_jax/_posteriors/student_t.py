"""Student-t arms. If u is the logit of a Beta(df / 2, df / 2), then sqrt(df) sinh(u / 2) is Student-t."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from tsprop_jax._kernels.block import Parameters
from tsprop_jax._kernels.independent.arms import Standard, Tail
from tsprop_jax._kernels.special import gaussian, logit_beta
from tsprop_jax._kernels.special.floats import by_precision
from tsprop_jax._posteriors.base import FINITE, NON_NEGATIVE, Independent, Rule, centred_for_tracing


def _half_df(df: Array, scale: Array) -> Array:
    normal = by_precision(df, 1e10, 1e20)  # no different from infinity, to rounding
    return jnp.where(scale > 0, jnp.minimum(df, normal), normal) / 2  # a known reward has no tails


class StudentT(Independent):
    """Independent rewards `loc + scale * t`, as when the noise variance is unknown. `df` is at least 1."""

    df: Any
    loc: Any
    scale: Any
    _rules = {"df": Rule(lambda x: x >= 1, "at least 1"), "loc": FINITE, "scale": NON_NEGATIVE}
    _placing = ("loc",)

    def __init__(self, df: Any, loc: Any, scale: Any) -> None:
        super().__init__(df, loc, scale)

    def _leaves(self) -> tuple[Any, ...]:
        return self.df, centred_for_tracing(self.loc, self.scale), self.scale

    @classmethod
    def _grid_forms(cls) -> tuple[Any, ...]:
        return ()

    @classmethod
    def _standardise(cls, parameters: Parameters, lost: Parameters) -> Standard:
        df, loc, scale = parameters
        half = _half_df(df, scale)
        return Standard(loc, lost[1], scale, logit_beta.shape(half, half))

    @classmethod
    def _tail(cls, shape: Any, z: Array) -> Tail:
        root = jnp.sqrt(2 * shape.alpha)
        tail = logit_beta.tail(shape, 2 * jnp.arcsinh(z / root) / shape.width)
        stretch = jnp.hypot(root, z) * shape.width / 2
        return Tail(tail.log_pdf - jnp.log(stretch), tail.mills * stretch, tail.below)

    @classmethod
    def _outline(cls, shape: Any, z: Array) -> Array:
        return -(shape.alpha + 0.5) * jnp.log1p(gaussian.clip(z) ** 2 / (2 * shape.alpha))

    @classmethod
    def _draw(cls, key: Array, parameters: Parameters) -> Array:
        df, _, scale = parameters
        normal_key, gamma_key = jax.random.split(key)
        spread = jnp.exp(-logit_beta.log_gamma_draw(gamma_key, _half_df(df, scale)) / 2)
        return scale * spread * jax.random.normal(normal_key, scale.shape, scale.dtype)
