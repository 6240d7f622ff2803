"""A logit Beta of a few counts or more, as a normal distribution with a polynomial correction (Temme, 1987).

Let r be the signed root of twice the fall of the log density. The density of r is the normal one times a power
series in r, whose terms shrink like (r² / (4 pi count)) ** (n / 2), and which integrates term by term.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from numpy.polynomial import Polynomial

from tsprop_jax._kernels.independent.arms import Tail
from tsprop_jax._kernels.special import gaussian, logit_beta
from tsprop_jax._kernels.special.floats import by_precision, polynomial

_TERMS = 14
_FARTHEST = 9.0  # in r. No grid needs the correction past this, where its series may diverge


class Shape(NamedTuple):
    alpha: Array
    beta: Array
    width: Array
    slope: Array  # of r in z, at the mode
    total: Array
    correction: tuple[Array, ...]  # coefficients of C, where F = Phi(r) - phi(r) C(r) / total


def log_rarest(arm: Shape) -> Array:
    """The log of the least propensity for which the series' error is under a fifth of the promised one, or 0."""
    count = jnp.minimum(arm.alpha, arm.beta)
    least, depth = by_precision(count, (2, 2.0), (12, 0.5))
    return jnp.where(count >= least, -depth * count, 0)


@functools.cache
def _series() -> list[list[Any]]:
    """The density's Taylor coefficients in e = r / sqrt(alpha beta / (alpha + beta)), as polynomials in the skew s.

    That density is e / y, where y is the log density's scaled slope, and y y' = e (1 + s y - (1 - s²) y² / 4).
    """
    s, zero = Polynomial([0, 1]), Polynomial([0])
    y, square, density = [zero, zero + 1], [zero, zero, zero + 1], [zero + 1]
    for n in range(1, _TERMS + 1):
        square.append((s * y[n] - (1 - s * s) * square[n] / 4) * 2 / (n + 2))
        y.append((square[n + 2] - sum(y[i] * y[n + 2 - i] for i in range(2, n + 1))) / 2)
        density.append(zero - sum(y[i + 1] * density[n - i] for i in range(1, n + 1)))
    return [x.coef[n % 2 :: 2].tolist() for n, x in enumerate(density)]  # each is even or odd, as n is


def shape(alpha: Array, beta: Array) -> Shape:
    skew, unit = (beta - alpha) / (alpha + beta), jnp.sqrt(1 / alpha + 1 / beta)
    correction: list[Any] = [0.0] * (_TERMS + 2)
    for n in range(_TERMS, 0, -1):
        term = polynomial(_series()[n], skew * skew) * (skew if n % 2 else 1) * unit**n
        correction[n - 1] = term + (n + 1) * correction[n + 1]
    width = logit_beta.width_of(alpha, beta)
    return Shape(alpha, beta, width, width / unit, 1 + correction[1], tuple(correction[:_TERMS]))


def log_bound(arm: Shape, z: Array) -> Array:
    """The fall of the log density, -r² / 2. Mirrored to make alpha the lesser count, it needs one exponential."""
    count, total = jnp.where(arm.alpha <= arm.beta, arm.alpha, arm.beta), arm.alpha + arm.beta
    d = jnp.minimum(z * jnp.where(arm.alpha <= arm.beta, arm.width, -arm.width), 60)
    exp, excess = logit_beta.exp_and_excess(d)
    v = count / total * jnp.where(d < -1, exp - 1, excess + d)
    t = jnp.minimum(v, 0.5) / (2 + v)
    series = polynomial([2 / (2 * n + 3) for n in range(by_precision(z, 6, 14))], t * t)
    near = total * t * (v - t * t * series) - count * excess  # the bracket times t is v - log(1 + v)
    return jnp.where(v < 0.5, near, count * d - total * jnp.log(1 + v))


def _root(arm: Shape, z: Array) -> tuple[Array, Array]:
    """|r|, and C(r) with the sign that it has in the nearer tail."""
    z = jnp.where(jnp.abs(z) < 1e-12, jnp.where(z < 0, -1e-12, 1e-12), z)  # the root has no derivative at 0
    distance = jnp.sqrt(-2 * log_bound(arm, z))
    sign = jnp.where(z < 0, -1, 1)
    return distance, sign * polynomial(arm.correction, sign * jnp.minimum(distance, _FARTHEST))


def bulk(arm: Shape, z: Array) -> tuple[Array, Array, Array]:
    distance, correction = _root(arm, z)
    pdf, mass = gaussian.bulk(distance)
    return pdf * (arm.slope / arm.total), mass * jnp.maximum(1 + pdf * correction / (mass * arm.total), 0.01), z < 0


def tail(arm: Shape, z: Array) -> Tail:
    distance, correction = _root(arm, z)
    mills = (gaussian.mills(distance) * arm.total + correction) / arm.slope
    return Tail(gaussian.log_pdf(distance) + jnp.log(arm.slope / arm.total), mills, z < 0)
