"""Beta arms, on the logit scale."""

from typing import Any

import jax
from jax import Array

from tsprop_jax._kernels import logit_beta
from tsprop_jax._kernels.arms import Parameters, Standard, Tail
from tsprop_jax._kernels.floats import log_ratio
from tsprop_jax._posteriors.base import POSITIVE, Independent


class LogRatioFamily(Independent):
    """A family of two positive parameters, centred on the log of their ratio and shaped like a logit Beta."""

    @classmethod
    def _shape(cls, first: Array, second: Array) -> logit_beta.Shape:
        raise NotImplementedError

    @classmethod
    def _standardise(cls, parameters: Parameters, lost: Parameters) -> Standard:
        centre, low = log_ratio(*parameters)
        shape = cls._shape(*parameters)
        return Standard(centre, low + (lost[0] / parameters[0] - lost[1] / parameters[1]), shape.width, shape)

    @classmethod
    def _tail(cls, shape: Any, z: Array) -> Tail:
        return logit_beta.tail(shape, z)

    @classmethod
    def _log_bound(cls, shape: Any, z: Array) -> Array:
        return logit_beta.log_bound(shape, z)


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
    def _shape(cls, first: Array, second: Array) -> logit_beta.Shape:
        return logit_beta.shape(first, second)

    @classmethod
    def _draw(cls, key: Array, parameters: Parameters) -> Array:
        top, bottom = map(logit_beta.log_gamma_draw, jax.random.split(key), parameters)
        return top - bottom
