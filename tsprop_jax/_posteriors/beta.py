"""Beta arms, on the logit scale."""

from typing import Any

import jax
from jax import Array

from tsprop_jax._kernels.block import Parameters
from tsprop_jax._kernels.independent.arms import Standard, Tail
from tsprop_jax._kernels.special import logit_beta, near_normal
from tsprop_jax._kernels.special.floats import log_ratio
from tsprop_jax._posteriors.base import POSITIVE, Independent


class LogRatioFamily(Independent):
    """A family of two positive parameters, centred on the log of their ratio and shaped like a logit Beta."""

    _shape: Any = staticmethod(logit_beta.shape)

    @classmethod
    def _counts(cls, first: Array, second: Array) -> tuple[Array, Array]:
        """That Beta's alpha and beta."""
        return first, second

    @classmethod
    def _standardise(cls, parameters: Parameters, lost: Parameters) -> Standard:
        centre, low = log_ratio(*parameters)
        shape = cls._shape(*cls._counts(*parameters))
        return Standard(centre, low + (lost[0] / parameters[0] - lost[1] / parameters[1]), shape.width, shape)

    @classmethod
    def _tail(cls, shape: Any, z: Array) -> Tail:
        return logit_beta.tail(shape, z)

    @classmethod
    def _log_bound(cls, shape: Any, z: Array) -> Array:
        return logit_beta.log_bound(shape, z)

    @classmethod
    def _grid_forms(cls) -> tuple[Any, ...]:
        return type(f"NearNormal{cls.__name__}", (_NearNormal, cls), {}), cls


class _NearNormal:
    """The same family by a series, which costs a fraction as much, and serves all but the smallest counts."""

    _shape: Any = staticmethod(near_normal.shape)
    _tail = staticmethod(near_normal.tail)
    _bulk = staticmethod(near_normal.bulk)
    _log_bound = staticmethod(near_normal.log_bound)
    _log_rarest = staticmethod(near_normal.log_rarest)


class Beta(LogRatioFamily):
    """Independent Beta rewards, as for click rates. `alpha` and `beta` are any positive reals."""

    alpha: Any
    beta: Any
    _rules = {"alpha": POSITIVE, "beta": POSITIVE}
    _placing = ("alpha", "beta")
    _methods = ("quadrature", "closed_form")

    def __init__(self, alpha: Any, beta: Any) -> None:
        super().__init__(alpha, beta)

    @classmethod
    def _draw(cls, key: Array, parameters: Parameters) -> Array:
        top, bottom = map(logit_beta.log_gamma_draw, jax.random.split(key), parameters)
        return top - bottom
