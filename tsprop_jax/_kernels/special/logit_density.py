"""The density of a Beta distribution on the logit scale, where it is smooth and has one peak for any parameters.

The coordinate z is the distance from that peak in logits, over the arm's `width`. The density is written as its
fall from the peak, which has no terms that cancel at large counts, times the peak's height from Stirling's formula.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from jax import Array
from numpy.polynomial import chebyshev

from tsprop_jax._kernels.backend import once, xp
from tsprop_jax._kernels.special.floats import by_precision, exp_and_excess, log1p, log1p_parts, polynomial
from tsprop_jax._kernels.special.gaussian import LOG_SQRT_2PI

_WIDTH_PADDING = 3.0  # added to each parameter: however flat an arm, its density turns within about one logit
_STRAIGHT = 60.0  # this many logits from the peak, the log density is a straight line


class Shape(NamedTuple):
    alpha: Array
    beta: Array
    width: Array
    middle: Array  # the z where the density turns fastest
    log_peak: Array
    # The arm, mirrored if need be so that its lesser parameter comes first. It then needs only one exponential.
    lesser: Array
    total: Array
    share: Array  # lesser / total
    logits_per_z: Array


@functools.cache
def _stirling_fit(degree: int) -> list[Any]:
    def scaled(x: float) -> float:
        if x > 15:
            return 1 / 12 - 1 / (360 * x**2) + 1 / (1260 * x**4) - 1 / (1680 * x**6) + 1 / (1188 * x**8)
        return x * (math.lgamma(x) - (x - 0.5) * math.log(x) + x - LOG_SQRT_2PI)

    return chebyshev.cheb2poly(chebyshev.chebinterpolate(lambda u: np.vectorize(scaled)(2 / (1 + u)), degree)).tolist()


def stirling_remainder(x: Array) -> Array:
    """log Gamma(x) less Stirling's formula. JAX's `gammaln` is too coarse to subtract from."""
    inverse = 1 / xp.where(x < 1, x + 1, x)
    remainder = inverse * polynomial(_stirling_fit(by_precision(x, 7, 18)), 2 * inverse - 1)
    return remainder + xp.where(x < 1, (x + 0.5) * log1p(1 / x) - 1, 0)


def width_and_middle(alpha: Array, beta: Array) -> tuple[Array, Array]:
    width = xp.sqrt(1 / (alpha + _WIDTH_PADDING) + 1 / (beta + _WIDTH_PADDING))
    return width, (log1p(1 / alpha) - log1p(1 / beta)) / width


def shape(alpha: Array, beta: Array) -> Shape:
    width, middle = width_and_middle(alpha, beta)
    lesser, total = xp.where(alpha <= beta, alpha, beta), alpha + beta
    first, second, both = stirling_remainder(xp.stack([alpha, beta, total]))
    log_peak = xp.log(width / xp.sqrt(2 * math.pi * (1 / alpha + 1 / beta))) - (first + second - both)
    return Shape(
        alpha, beta, width, middle, log_peak, lesser, total, lesser / total, xp.where(alpha <= beta, width, -width)
    )


def fall(arm: Shape, z: Array) -> Array:
    """log(density / its peak). It is also Chernoff's bound on the log of the mass beyond z."""
    far = z * arm.logits_per_z
    d = xp.minimum(far, _STRAIGHT)
    exp, excess = exp_and_excess(d)
    excess = once(excess)
    v = once(arm.share * xp.where(d < -1, exp - 1, excess + d))
    n, t, series = log1p_parts(v)
    cubic = t * t * series
    near = arm.total * t * (v - cubic) - arm.lesser * excess  # the bracket times t is v - log(1 + v)
    return once(xp.where(n == 0, near, arm.lesser * far - arm.total * (n * math.log(2) + t * (2 + cubic) + (far - d))))


def slope(arm: Shape, z: Array) -> Array:
    """Of `fall`, for z not very near 0."""
    d = xp.minimum(z * arm.logits_per_z, _STRAIGHT)
    grown = xp.where(xp.abs(d) < 0.01, d + d * d / 2, xp.exp(d) - 1)
    return -arm.lesser * (1 - arm.share) * arm.logits_per_z * (grown / (1 + arm.share * grown))
